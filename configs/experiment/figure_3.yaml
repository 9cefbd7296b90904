# @package _global_
# Figure 3 of "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory":
# the asymmetric erasure channel, with uniform bits and with the input that achieves capacity.
defaults:
  - override /channel: asymmetric_erasure

decoders:
  - {label: "True logits, P(1) = 1/2", decoder: sc}
  - {label: "MINE, P(1) = 1/2", model: mine}
  - {label: "True logits, P(1) = 9/16", decoder: sc, input: {process: bernoulli, p: 0.5625}}
  - {label: "MINE, P(1) = 9/16", model: mine, input: {process: bernoulli, p: 0.5625}}
code:
  n: [16, 32, 64, 128, 256, 512, 1024]
  rate: 0.25
min_frame_errors: 200
