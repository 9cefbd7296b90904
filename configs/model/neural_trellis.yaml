# @package _global_
# A network gives the sections of a trellis over latent states; F, G and H are exact.
model:
  _target_: neuralpolar.models.NeuralTrellis
  # With auto, training ends with the smallest size that loses under 0.3 % of the rate.
  states: auto
  window: auto # output symbols that E sees on each side
  hidden: auto
  layers: auto
trainer:
  steps: auto # 4000, or 2000 behind an equaliser with several bits a symbol
  batch_size: auto
  n: auto
  optimizer: adam
  learning_rate: 0.02
