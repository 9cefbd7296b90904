# BPSK in the noise Z(t) + alpha Z(t - 1).
_target_: neuralpolar.channels.MANoise
alpha: 0.9
noise_var: 0.5
