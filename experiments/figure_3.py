"""Figure 3: the asymmetric erasure channel with uniform inputs and with the best ones."""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
channel, lengths = npl.channels.AsymmetricErasure(), [16, 32, 64, 128, 256, 512, 1024]
for process, label in (None, "P(1) = 1/2"), (npl.InputProcess.bernoulli(9 / 16), "P(1) = 9/16"):
    model = experiment.train(channel, "mine", process=process).model
    for decoder, title in (model, "MINE"), ("sc", "true logits"):
        experiment.compare(title, channel, {label: decoder}, lengths, 2**24, process=process)
experiment.finish()
