# A good and a bad binary symmetric channel, switched by a Markov chain.
_target_: neuralpolar.channels.GilbertElliott
good_to_bad: 0.01
bad_to_good: 0.1
p_good: 0.01
p_bad: 0.4
