# @package _global_
# Figure 6b of "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory":
# the time and the errors of decoding on ISI channels as their memory grows. On a linear channel,
# 200 steps of training are enough. The exact trellis takes part up to 256 states.
defaults:
  - override /channel: isi

channel:
  memory: [1, 2, 4, 6, 12]
decoders:
  - {model: neural_trellis, steps: 200, test_frames: 8}
  - {model: nsc, steps: 200, test_frames: 8}
  - exact
  - equalised
code:
  n: 256
  rate: 0.72
  design_frames: 600
max_frames: 600
min_frame_errors: 50
metrics: [time, fer]
