"""Figure 5: Honda-Yamamoto coding on the Ising channel, at rate 3/8.

The `nsc` is trained by the paper's Algorithm 4, on the input of the shipped ising-shaped, which has
the highest information rate. Another input is learned for N = 1024 at this rate.
"""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
channel, lengths, rate = npl.channels.Ising(), [32, 64, 256, 1024], 3 / 8
search = {"n": 16, "steps": 10} if experiment.quick else {"n": 1024}
sized = experiment.train(channel, "neural_trellis", process=npl.LearnedInput(rate=rate, **search))
nsc = experiment.train(channel, "nsc", teacher="ising-shaped", steps=2000).model
for decoders in [
    {"uniform input, exact trellis": "sct"},
    {"richest input, exact trellis": "sct", "richest input, neural_trellis": "ising-shaped"},
    {"richest input, nsc": nsc},
    {"input for this size, neural_trellis": sized.model},
]:
    experiment.compare("Ising, rate 3/8", channel, decoders, lengths, 2**21, rate)
experiment.finish()
