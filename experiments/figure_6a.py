"""Figure 6a: `nsc` on the Ising channel by training length, and how its training converges.

Every model gets 2,000 steps of 1,024 bits. A rate below zero is off the plot.
"""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
channel, lengths, curves = npl.channels.Ising(), [16, 64, 256, 512], {}
for n in 4, 16, 64:
    label = f"trained at N = {n}"
    run = experiment.train(
        channel, "nsc", steps=2000, validate_every=250, n=n, batch_size=1024 // n
    )
    curves[label] = run.history
    experiment.compare("Ising", channel, {label: run.model}, lengths, 2**21)
experiment.compare("Ising", channel, {"exact trellis": "sct"}, lengths, 2**21)


def convergence(axes):
    for label, points in curves.items():
        axes.plot(*zip(*points, strict=True), marker=".", label=label)
    axes.axhline(0.4504, color="C3", ls=":", label="limit")
    axes.set(title="Training", xlabel="step", ylabel="validation rate at N = 1024", ylim=(0, 0.47))
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


experiment.finish(convergence)
