# @package _global_
# MINE learns each bit's logit, and the classical decoder does the rest.
model:
  _target_: neuralpolar.models.MINE
  window: 0 # output symbols that it sees on each side
  hidden: 32
  layers: 2
trainer:
  steps: 2000
  batch_size: 32
  n: 128
  optimizer: adam
  learning_rate: 0.01
  validation_frames: 256
