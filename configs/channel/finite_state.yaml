# A channel given by your tables.
_target_: neuralpolar.channels.FiniteState
emission: ??? # P(y | s, x) as [s][x][y]
transition: ??? # the next state's law as [s][s'], [s][x][s'] or [s][x][y][s']
