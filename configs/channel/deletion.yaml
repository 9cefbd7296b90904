# Each bit is lost with probability p, and the receiver is not told where.
_target_: neuralpolar.channels.Deletion
p: 0.1
