# @package _global_
# The size used in "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory".
defaults:
  - nsc

model:
  embedding: 8
  hidden: 50
  layers: 1
  window: 0
trainer:
  equaliser: false
  tutor: false
