# @package _global_
# E, F, G and H are all networks.
model:
  _target_: neuralpolar.models.NSC
  embedding: 16
  hidden: 64
  layers: 2
  window: 4 # output symbols that E sees on each side
trainer:
  steps: 5000
  batch_size: 8
  n: 128
  optimizer: soap
  learning_rate: 0.01
  validate_every: 500
