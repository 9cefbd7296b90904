defaults:
  - coding
  - _self_

redundancy: null

hydra:
  job:
    name: encode
  help:
    header: |-
      neuralpolar encode code.path=runs/code/code.json source=photo.jpg target=sent.npy

      Write codewords, one frame a row. The target's suffix chooses the format: .npy, .npz, .mat,
      .csv, .tsv, .txt, or bare samples as .u8, .f32 or .cf32. With .fasta each is a strand of
      DNA. Any other gives .npy content.

        code.path=FILE      the code; `convert --help` has the formats
        content=auto        file: any bytes, with framing and checksums; messages: rows of k bits.
                            By default .npy, .npz, .mat, .csv and .tsv files hold messages
        redundancy=0.1      add this share of frames, which make up for as many lost ones; by
                            default 0.1 for strands, and otherwise 0
        checkpoint=FILE     check first that the code fits this model, or that of channel=
        preamble=true       with checkpoint=: write one series of the link's own points, with a
                            preamble and pilots, for a waveform generator
