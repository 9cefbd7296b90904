# A 0 is erased with probability p0, and a 1 with probability p1.
_target_: neuralpolar.channels.AsymmetricErasure
p0: 0.4
p1: 0.8159
