"""Figure 3: the asymmetric erasure channel with uniform inputs and with the best ones."""

from figures import Experiment

experiment = Experiment(__file__, __doc__)
lengths = [16, 32, 64, 128, 256, 512, 1024]
for process, label in ("uniform", "P(1) = 1/2"), ("bernoulli", "P(1) = 9/16"):
    model = experiment.train("model=mine", "channel=asymmetric_erasure", f"input={process}")
    for decoder, title in ("neural", "MINE"), ("sc", "true logits"):
        experiment.compare(title, {decoder: label}, lengths, 2**24, f"checkpoint={model}")
experiment.finish()
