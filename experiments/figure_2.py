"""Figure 2: SC on MINE's logits against SC on the true ones."""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
for channel, title, lengths in [
    (npl.channels.BSC(), "BSC, p = 0.1", [16, 32, 64, 128, 256, 512, 1024]),
    (npl.channels.AWGN(), "AWGN, variance 0.5", [8, 16, 32, 64, 128]),
]:
    decoders = {"true logits": "sc", "MINE": experiment.train(channel, "mine").model}
    experiment.compare(title, channel, decoders, lengths, 2**25)
experiment.finish()
