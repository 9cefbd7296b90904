# @package _global_
# neural_trellis on a recording or an OFDM link, and neural_drift if outputs vary in length.
# Otherwise it is nsc, as it is with a teacher or any model.* key.
defaults:
  - nsc
