# BPSK with intersymbol interference and white Gaussian noise.
_target_: neuralpolar.channels.ISI
memory: 2 # the taps are 0.9^i for i = 0 to memory
noise_var: 0.5
taps: null # your own, the present symbol's first
