"""MINE, DINE and the optimised inputs, with default settings, against the true rates.

usage: python experiments/estimators.py [--quick]

It rewrites estimators.csv.
"""

import json

import torch
from figures import Experiment

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.files import write_csv

experiment, rows = Experiment(__file__, __doc__), []
QUICK = ["steps=10", "frames=2"] * experiment.quick


def result(folder):
    return json.loads((folder / "result.json").read_text())


def record(figure, channel, value, error, true):
    rounded = [None if number is None else round(number, 4) for number in (value, error, true)]
    rows.append({"figure": figure, "channel": channel})
    rows[-1] |= zip(("value", "standard_error", "true_value"), rounded, strict=True)
    print(rows[-1], flush=True)


def fer(model, channel, k):
    """At N = 256, on the same frames for every model."""
    frames = 64 if experiment.quick else 200_000
    decoder = npl.Decoder(npl.design_code(model, channel, 256, k, frames=frames // 4), model)
    generator = torch.Generator().manual_seed(1)
    return count_errors(decoder, Simulation(channel), generator, frames, frames).fer


for name, channel, true in [
    ("bsc", npl.channels.BSC(), 0.5310),
    ("awgn", npl.channels.AWGN(), 0.7216),
    ("asymmetric_erasure", npl.channels.AsymmetricErasure(), 0.4444),
]:
    path = experiment.train("model=mine", f"channel={name}")
    found, exact = result(path.parent), npl.models.analytic(channel)
    record("MINE rate", name, found["mine_rate"], found["mine_rate_se"], true)
    k = npl.design_code(exact, channel, 256, target_fer=0.01).k
    record(
        f"MINE FER at K = {k}", name, fer(npl.load(path), channel, k), None, fer(exact, channel, k)
    )

for name, true in ("trapdoor", 0.4987), ("isi", 0.877):
    found = result(experiment.run("capacity", "estimator=dine", f"channel={name}", *QUICK))
    record("DINE rate", name, found["information_rate"], found["information_rate_se"], true)
path = experiment.train("model=dine", *["trainer.dine_steps=10"] * experiment.quick)
found = result(path.parent)
record("DINE rate", "ising", found["dine_rate"], found["dine_rate_se"], 0.4504)
record("nsc on DINE's E", "ising", found["information_rate"], found["information_rate_se"], 0.4504)

search = (
    "capacity",
    "input=learned",
    "estimator=exact",
    *QUICK,
    *["input.steps=10"] * experiment.quick,
)
for climbed in "decoder", "dine":
    line = *search, f"input.estimator={climbed}"
    found = result(experiment.run(*line, "channel=asymmetric_erasure", "input.states=1"))
    record(f"P(1) by {climbed}", "asymmetric_erasure", found["input_share_of_ones"], None, 9 / 16)
    found = result(experiment.run(*line))
    rate = found["information_rate"], found["information_rate_se"]
    record(f"exact rate of the input by {climbed}", "ising", *rate, None)
write_csv(experiment.target.with_suffix(".csv"), rows)
