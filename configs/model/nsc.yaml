# @package _global_
# E, F, G and H are all networks.
model:
  _target_: neuralpolar.models.NSC
  embedding: 16
  hidden: 64
  layers: 2
  window: auto # output symbols that E sees on each side: 4, or what the equaliser suggests
trainer:
  steps: auto # 5000, or 1500 behind a least-squares trellis
  batch_size: auto
  n: auto
  optimizer: soap
  learning_rate: 0.006
  validate_every: auto # 500, or 200 behind least squares
  tutor: true
