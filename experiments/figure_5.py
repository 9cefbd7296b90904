"""Figure 5: Honda-Yamamoto coding on the Ising channel with an optimised input.

The `nsc` is trained by the paper's Algorithm 4, on the input of the shipped ising-shaped. At
rate 1/4 errors would be too rare to count.
"""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
channel, lengths = npl.channels.Ising(), [32, 64, 128, 256, 512]
nsc = experiment.train(channel, "nsc", teacher="ising-shaped", steps=2000).model
decoders = {"exact trellis": "sct", "neural_trellis": "ising-shaped", "nsc": nsc}
experiment.compare("Ising, optimised input, rate 3/8", channel, decoders, lengths, 2**19, 3 / 8)
experiment.finish()
