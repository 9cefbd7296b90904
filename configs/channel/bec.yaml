# Each bit is erased with probability p.
_target_: neuralpolar.channels.BEC
p: 0.5
