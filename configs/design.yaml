defaults:
  - common
  - _self_
  - channel: ising
  - input: uniform
  - code: polar
  - experiment: null

checkpoint: null
decoder: null
backend: auto
check_node: exact
tolerance: 1.0e-5

hydra:
  job:
    name: design
  help:
    header: |-
      neuralpolar design checkpoint=runs/ising/model.safetensors code.n=1024 code.k=320

      Choose the information bits that suit a decoder. Writes code.json, reliability.pc and
      polarisation.png.

        checkpoint=FILE     a learned model, or a shipped one such as ising-nsc; its channel is
                            the default
        input=NAME          for exact decoders: bernoulli or markov gives a shaped code
        decoder=NAME        neural, sct, segmented or sc; by default the first of these that applies.
                            Or equalised, which is sc on the logits of a BCJR equaliser
        check_node=exact    exact, minsum or the 8-bit minsum8, for sc
        code.n=1024         the block length, any number
        code.k=K            or code.rate=R, or code.target_fer=P (by default 0.01)
        code.crc=NAME       such as crc11; its bits come on top of K
        code.convolution=0o133  a PAC code
        code.list_size=L    design for decoding with this list
        code.method=NAME    monte_carlo, gaussian (AWGN), erasure (BEC), density_evolution
                            (memoryless channels) or reed_muller
        code.guard_n0=4     guard bands, for deletions; code.guard_xi sets their length. Lists,
                            or guard_n0=auto, search for the lowest FER at code.rate
        code.max_column_weight=W  a sparse generator, with code.scheme=drs, adrs or kernel
