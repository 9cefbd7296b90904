defaults:
  - common
  - _self_
  - channel: ising
  - input: uniform
  - code: polar
  - experiment: null

checkpoint: null
decoders: null
check_node: exact
tolerance: 1.0e-5
iterations: null
list_size: 1
adaptive: false
crc_paths: null
sweep: null
backend: auto
max_frames: 100000
min_frame_errors: 100
shard: 0
shards: 1
resume: null
metrics: [fer, ber]
trainer: # for the models that decoders asks to be trained; null leaves their own
  steps: null
code: # as in code/file.yaml
  path: null
  format: null
  index_base: null
  column: null
  frozen_seed: null

hydra:
  job:
    name: compare
  help:
    header: |-
      neuralpolar compare checkpoint=runs/ising/model.safetensors code.n=[64,256] code.rate=0.3

      Measure error rates, each decoder with a code designed for it. Writes results.csv, and
      error_rates.png and .pdf. Keys marked * take lists, and so does one key of the channel, as in
      channel=awgn channel.ebn0_db=[1,2,3].

        experiment=NAME     figure_2, figure_3, figure_4, figure_5, figure_6a or figure_6b: the
                            settings of that figure in the paper. trainer.steps=N shortens training
        checkpoint=FILE   * learned models, or shipped ones such as ising-nsc; the first one's
                            channel is the default
        input=NAME          for exact decoders: bernoulli or markov gives shaped codes
        decoders=[NAME]     of sc (ignores memory), segmented (deletions, block by block), sct
                            (exact trellis) and neural; by default all of those that apply.
                            equalised is sc on the logits of a BCJR equaliser, and bp is
                            belief propagation, with up to 20 iterations=. ldpc is 5G's LDPC code of
                            the same size, with up to 100, in a turbo loop if there is memory
        metrics=[fer,ber]   the plot's panels; time is a third
        check_node=exact    exact, minsum or the 8-bit minsum8, for sc
        tolerance=1e-5      for sct with deletions: the FER that speed may cost; 0 is exact
        list_size=1       * the paths kept; add code.crc=crc11 to choose among them
        adaptive=true       grow the list only for frames that fail a CRC of 16 bits or more
        crc_paths=8         let only this many of the list's best paths try the CRC
        sweep=NAME          the channel's key whose list is a sweep, if that is not clear
        backend=auto        or cuda, numba or torch; a named back end never falls back
        code.n=1024       * the block length, any number
        code.k=K          * one for each length; or code.rate=R (by default 0.25), or
                            code.target_fer=P
        code.guard_n0=4   * guard bands, for deletions; code.guard_xi sets their length
        code.max_column_weight=W  * a sparse generator, with code.scheme=drs, adrs or kernel
        code.convolution=0o133  a PAC code
        code=nr             a 5G code, with code.k, code.n, code.link and code.rnti
        code.path=FILE      one code for every decoder; `convert --help` has the formats
        min_frame_errors=N  a point ends at this many errors,
        max_frames=N        or at this many frames
        shard=I shards=N    do a share of the frames; `merge` adds the shards up
        resume=DIR          keep that run's finished points, and do the rest
        resume=true         the same for the run in out=, or start it if there is none
