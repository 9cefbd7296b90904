# @package _global_
# E, F, G and H are all networks.
model:
  _target_: neuralpolar.models.NSC
  embedding: 16
  hidden: 64
  layers: 2
  window: auto # output symbols that E sees on each side: 4, or what the equaliser suggests
trainer:
  steps: 5000
  batch_size: auto
  n: auto
  optimizer: soap
  learning_rate: 0.006
  validate_every: auto # 500, or 200 behind an equaliser
