# @package _global_
# An nsc whose E is learned inside DINE and then frozen.
defaults:
  - nsc

model:
  window: 0
trainer:
  dine_steps: 1500
