# Independent input bits with a bias.
process: bernoulli
p: 0.5625 # P(1)
