"""Figure 6a: `nsc` on the Ising channel by training length, and how its training converges.

Every model gets 2,000 steps of 1,024 bits. A rate below zero is off the plot.
"""

from figures import Experiment
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

experiment = Experiment(__file__, __doc__)
lengths, curves = [16, 64, 256, 512], {}
for n in 4, 16, 64:
    label = f"trained at N = {n}"
    batch = f"trainer.n={n}", f"trainer.batch_size={1024 // n}"
    model = experiment.train("trainer.steps=2000", "trainer.validate_every=250", *batch)
    events = EventAccumulator(str(model.parent / "tensorboard")).Reload()
    curves[label] = events.Scalars("validation/information_rate")
    experiment.compare("Ising", {"neural": label}, lengths, 2**21, f"checkpoint={model}")
experiment.compare("Ising", {"sct": "exact trellis"}, lengths, 2**21)


def convergence(axes):
    for label, points in curves.items():
        axes.plot([p.step for p in points], [p.value for p in points], marker=".", label=label)
    axes.axhline(0.4504, color="C3", ls=":", label="limit")
    axes.set(title="Training", xlabel="step", ylabel="validation rate at N = 1024", ylim=(0, 0.47))
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


experiment.finish(convergence)
