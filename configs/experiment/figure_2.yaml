# @package _global_
# Figure 2 of "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory":
# SC on the logits that MINE learns, against SC on the true ones. Also try channel=awgn.
defaults:
  - override /channel: bsc

decoders:
  - {label: True logits, decoder: sc}
  - {model: mine}
code:
  n: [16, 32, 64, 128, 256, 512, 1024]
  rate: 0.25
min_frame_errors: 200
