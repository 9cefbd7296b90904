# @package _global_
# The comparison that `make demo` draws, once it has trained both models.
checkpoint: [runs/demo/nsc/model.safetensors, runs/demo/neural_trellis/model.safetensors]
decoders: [sc, equalised, sct, neural]
code:
  n: [32, 128, 512]
  rate: 0.28
  design_frames: 3000
max_frames: 4000
