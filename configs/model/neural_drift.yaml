# @package _global_
# For outputs of variable length: a network gives the edges of a trellis over the drift.
model:
  _target_: neuralpolar.models.NeuralDrift
  reach: 2 # the most outputs that one symbol can give
  window: 1 # outputs that the network sees on each side; for clusters of reads, in each layer
  hidden: 32
  layers: 2
trainer:
  steps: 800
  batch_size: auto # 128, or 32 for clusters of reads
  n: auto # 32, or 128. Measured strands are taken whole
  optimizer: adam
  learning_rate: auto # 0.02, or 0.005
  validate_every: 200
  validation_frames: auto # 16, or 256 strands
