# The keys that encode and decode share.
defaults:
  - stream
  - _self_
  - code: file
  - channel: null

content: auto
preamble: false
checkpoint: null
decoder: null
check_node: exact
tolerance: 1.0e-5
positive_means: 1
