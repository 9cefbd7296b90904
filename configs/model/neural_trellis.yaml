# @package _global_
# A network gives the sections of a trellis over latent states; F, G and H are exact.
model:
  _target_: neuralpolar.models.NeuralTrellis
  states: 8
  window: auto # output symbols that E sees on each side: 4, or what the equaliser suggests
  hidden: 64
  layers: 2
trainer:
  steps: auto # 4000, or 2000 behind an equaliser with several bits a symbol
  batch_size: auto
  n: auto
  optimizer: adam
  learning_rate: 0.02
