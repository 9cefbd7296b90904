defaults:
  - stream
  - _self_
  - channel: ising

hydra:
  job:
    name: transmit
  help:
    header: |-
      neuralpolar transmit channel=ising source=sent.npy target=got.npy

      Send each row of bits through a simulated channel. The formats are those of encode.

        channel=NAME        a simulator, or your own function
