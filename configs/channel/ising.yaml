# The output is the present input or the one before.
_target_: neuralpolar.channels.Ising
