"""Figure 5: Honda-Yamamoto coding on the Ising channel with an optimised input.

The `nsc` is trained by the paper's Algorithm 4, on the input of the shipped ising-shaped. At
rate 1/4 errors would be too rare to count.
"""

from figures import Experiment

experiment = Experiment(__file__, __doc__)
nsc = experiment.train("model=nsc", "teacher=ising-shaped", "trainer.steps=2000")
lengths = [32, 64, 128, 256, 512]
for labels, checkpoint in [
    ({"sct": "exact trellis", "neural": "neural_trellis"}, "ising-shaped"),
    ({"neural": "nsc"}, nsc),
]:
    title = "Ising, optimised input, rate 3/8"
    experiment.compare(title, labels, lengths, 2**19, f"checkpoint={checkpoint}", rate=3 / 8)
experiment.finish()
