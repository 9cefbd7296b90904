defaults:
  - coding
  - _self_

list_size: null
crc_paths: null
backend: auto
skip: 0
max_bad_frames: 100

hydra:
  job:
    name: decode
  help:
    header: |-
      neuralpolar decode code.path=code.json checkpoint=ising-nsc source=got.npy target=photo.jpg

      Decode one frame a row, one long series, or clustered reads of strands. A file is either
      exact or not written.

        code.path=FILE      the code; `convert --help` has the formats
        checkpoint=FILE     decode with this model,
        channel=NAME        or with this channel's exact decoder (decoder=sc or sct),
        decoder=llr         or from soft values; positive_means=0 if they are log P(0)/P(1)
        content=auto        file or messages; by default the target's suffix tells, as in encode
        list_size=L         by default up to 32 with a CRC of 32 bits, up to 4 from 16 bits, or else 1
        crc_paths=8         let only this many of the list's best paths try the CRC
        preamble=true       the source is a raw recording of what encode preamble=true wrote
        skip=N              the source's rows before the first frame
        max_bad_frames=N    give up on a file without redundancy after this many
