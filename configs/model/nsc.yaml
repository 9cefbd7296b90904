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
  batch_size: 16
  n: 64
  optimizer: soap
  learning_rate: 0.006
  validate_every: 500
