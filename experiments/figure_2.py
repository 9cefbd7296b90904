"""Figure 2: SC on MINE's logits against SC on the true ones."""

from figures import Experiment

experiment = Experiment(__file__, __doc__)
labels = {"sc": "true logits", "neural": "MINE"}
for channel, title, lengths in [
    ("bsc", "BSC, p = 0.1", [16, 32, 64, 128, 256, 512, 1024]),
    ("awgn", "AWGN, variance 0.5", [8, 16, 32, 64, 128]),
]:
    model = experiment.train("model=mine", f"channel={channel}")
    experiment.compare(title, labels, lengths, 2**25, f"checkpoint={model}")
experiment.finish()
