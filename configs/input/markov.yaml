# A Markov chain of input bits.
process: markov
flip: 0.3 # the probability that a bit differs from the one before
table: null # or any hidden chain: P(bit, next state | state), indexed [state][bit][next state]
start: null # the state in which each block starts; by default a uniform one
