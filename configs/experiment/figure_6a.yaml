# @package _global_
# Figure 6a of "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory":
# a model that was trained on short blocks, decoding longer ones. Each step sees 1,024 bits.
decoders:
  - {label: "NSC, trained at N = 4", model: nsc, steps: 2000, n: 4, batch_size: 256}
  - {label: "NSC, trained at N = 16", model: nsc, steps: 2000, n: 16, batch_size: 64}
  - {label: "NSC, trained at N = 64", model: nsc, steps: 2000, n: 64, batch_size: 16}
  - sct
code:
  n: [16, 64, 256, 512]
  rate: 0.25
  design_frames: 2000
max_frames: 4000
min_frame_errors: 200
