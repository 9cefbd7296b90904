# @package _global_
# For outputs of variable length: a network gives the edges of a trellis over the drift.
model:
  _target_: neuralpolar.models.NeuralDrift
  reach: 2 # the most outputs that one bit can give
  window: 1 # outputs that the network sees on each side
  hidden: 32
  layers: 2
trainer:
  steps: 800
  batch_size: 128
  n: 32
  optimizer: adam
  learning_rate: 0.02
  validation_frames: 16
