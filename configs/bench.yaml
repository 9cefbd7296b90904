defaults:
  - common
  - _self_

parts: [decoders, backends, octets, rounding, library, simulation, learned, recording, receivers,
  nsc, threads, complexity, lengths, batches, lists, families, shaping, deletion, strands, sparse,
  compression, source_design]
recording: null
threads: null
quick: false
compile_seconds: 600

hydra:
  job:
    name: bench
  help:
    header: |-
      neuralpolar bench threads=2

      Measure decoding and compression, beside Sionna if it is installed. Writes tables.md,
      a CSV for each part, speed.png and complexity.png. It takes about twenty minutes and needs an
      idle machine.

        parts=[NAME]        what to measure; sionna_compiled, which tries torch.compile on Sionna,
                            runs only if it is named
        recording=FILE      a capture, on which to time a learned decoder too
        compile_seconds=N   how long sionna_compiled waits for each decoder
        threads=N           by default, PyTorch's choice
        quick=true          tiny batches, only to check that everything runs
