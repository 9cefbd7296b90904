defaults:
  - common
  - _self_
  - channel: ising
  - input: uniform

estimator: decoder
checkpoint: null
steps: null
frames: 1024

hydra:
  job:
    name: capacity
  help:
    header: |-
      neuralpolar capacity channel=ising estimator=dine input=learned

      Estimate the information rate of an input on held-out samples, with its standard error.

        estimator=NAME      decoder: a lower bound, by a learned trellis
                            mine: a lower bound that ignores memory
                            dine: an estimate that may err either way
                            exact: the rate itself, for a channel with a known trellis
        input=NAME          uniform, bernoulli or markov; learned looks for the best one
        checkpoint=FILE     take a model's channel and input, and the model itself if the
                            estimator is decoder or mine
        steps=N             train the estimator for longer or shorter
        frames=N            the held-out blocks, of 1024 bits each
