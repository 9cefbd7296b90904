# Each bit is flipped with probability p.
_target_: neuralpolar.channels.BSC
p: 0.1
