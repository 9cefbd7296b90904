# @package _global_
# Figure 4 of "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory":
# the shipped models against the exact decoders, and against equalising first.
# The paper's rate of 1/4 leaves hardly any errors at N = 1024. For the other panels, add
#   channel=awgn code.rate=0.57    channel=trapdoor code.rate=0.35
#   channel=isi code.rate=0.74     channel=ma_noise code.rate=0.68
checkpoint:
  - ${hydra:runtime.choices.channel}-trellis
  - ${hydra:runtime.choices.channel}-nsc
decoders: [neural, exact, equalised]
code:
  n: [16, 64, 256, 1024]
  rate: 0.32
  design_frames: 2000
max_frames: 4000
min_frame_errors: 200
