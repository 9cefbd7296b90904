# The hidden Markov chain that policy gradient finds best for the channel.
process: learned
estimator: null # the rate to climb: decoder, dine or mine; by default the command's own
states: null # up to 16; by default 4, or 1 for mine, which gives independent bits
smoothing: null # the share of steps that are uniform; by default 0.02 for train and 0 for capacity
steps: null # by default it depends on the estimator
n: null # with rate: look for the lowest error rate at this code length, not the highest information
rate: null
mean_power: null # on PAM or QAM, the most power; by default 1, that of uniform symbols
