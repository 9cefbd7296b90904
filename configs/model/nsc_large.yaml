# @package _global_
# Networks alone, for a GPU: no teacher and no least squares.
defaults:
  - nsc

model:
  embedding: 64
  hidden: 256
  layers: 2
  window: 16
trainer:
  steps: 8500
  batch_size: 512
  n: 128
  learning_rate: 0.004
  equaliser: false
  tutor: false
  mixed_precision: true
