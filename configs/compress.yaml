defaults:
  - common
  - _self_

source: ???
target: ???
scheme: oracle
law: bytes
samples: null
states: 4
steps: 400
flip: 0.01
target_fer: 1.0e-4
backend: auto
side: null # only decompress takes one

hydra:
  job:
    name: compress
  help:
    header: |-
      neuralpolar compress source=notes.txt target=notes.nplz

      Compress a file with a polar source code. It grows by 37 bytes at the most.

        scheme=oracle       never fails, and needs no other setting
          law=bytes         independent bytes; or, for a stream of bits with memory, learned,
                            gilbert_elliott, or a table [state][bit][next state], inline or as JSON
          samples=FILE      what law=learned trains on, with states= and steps=; by default source
        scheme=syndrome     for a receiver that has a similar file of the same length
          flip=0.01         the share of bits in which the two may differ
          target_fer=1e-4   the most chance of failing at that share
        backend=auto        or torch, for tensor operations; the bytes are the same
