defaults:
  - common
  - code: file
  - channel: null
  - _self_

target: ???
n: null
checkpoint: null
decoder: null
check_node: exact
tolerance: 1.0e-5
positive_means: 1
list_size: 1
crc_paths: null
adaptive: false
cpu: null
code:
  path: null

hydra:
  job:
    name: export
  help:
    header: |-
      neuralpolar export code.path=code.json checkpoint=ising-nsc list_size=8 target=rx.so

      Write a library for C with the encoder and the decoder, and its header. Or write an ONNX
      file, which needs pip install 'neuralpolar[onnx]'. Either is checked before it is written.

        target=FILE         rx.so, rx.o (which needs no linker) or decoder.onnx
        code.path=FILE      a decoder for this code: from y to message and passed. Or code=nr
        n=BITS              for ONNX, without a code: from y to the logits of that many bits
        checkpoint=FILE     with this model,
        channel=NAME        or with this channel's exact one (decoder=sc or sct),
        decoder=llr         or from soft values; positive_means=0 if they are log P(0)/P(1)
        list_size=1         the paths kept
        crc_paths=8         let only this many of the list's best paths try the CRC
        adaptive=true       start with one path, and double the list while the CRC fails
        cpu=NAME            for a library: native, or as clang names it. By default any with AVX2
