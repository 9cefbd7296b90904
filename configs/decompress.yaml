defaults:
  - common
  - _self_

source: ???
target: ???
side: null
scheme: null # may be left out: the file names its own
backend: auto

hydra:
  job:
    name: decompress
  help:
    header: |-
      neuralpolar decompress source=notes.nplz target=notes.txt

      Restore a compressed file. It is either exact or not written.

        side=FILE           the similar file, if the source was made with scheme=syndrome
        backend=auto        or torch, for tensor operations in place of the CPU kernels
