# The input joins a stored bit, and either of the two leaves.
_target_: neuralpolar.channels.Trapdoor
