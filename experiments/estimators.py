"""MINE, DINE and the optimised inputs, with default settings, against the true rates.

usage: python experiments/estimators.py [--quick]

It rewrites estimators.csv.
"""

import torch
from figures import Experiment, write_csv

import neuralpolar as npl

experiment, rows = Experiment(__file__, __doc__), []
QUICK = {"steps": 10, "frames": 2} if experiment.quick else {}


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
    limits = {"max_frames": frames, "min_frame_errors": frames}
    return npl.simulate(decoder, channel, coset=True, generator=generator, **limits).fer


for name, channel, true in [
    ("bsc", npl.channels.BSC(), 0.5310),
    ("awgn", npl.channels.AWGN(), 0.7216),
    ("asymmetric_erasure", npl.channels.AsymmetricErasure(), 0.4444),
]:
    run, exact = experiment.train(channel, "mine"), npl.models.analytic(channel)
    record("MINE rate", name, run.estimates["mine_rate"], run.estimates["mine_rate_se"], true)
    k = npl.design_code(exact, channel, 256, target_fer=0.01).k
    record(f"MINE FER at K = {k}", name, fer(run.model, channel, k), None, fer(exact, channel, k))

ising, erasure = npl.channels.Ising(), npl.channels.AsymmetricErasure()
for name, channel, true in [
    ("trapdoor", npl.channels.Trapdoor(), 0.4987),
    ("isi", npl.channels.ISI(), 0.877),
]:
    found = npl.capacity(channel, "dine", **QUICK)
    record("DINE rate", name, found.information_rate, found.information_rate_se, true)
run = experiment.train(ising, "dine", **({"dine_steps": 10} if experiment.quick else {}))
record("DINE rate", "ising", run.estimates["dine_rate"], run.estimates["dine_rate_se"], 0.4504)
record("nsc on DINE's E", "ising", run.information_rate, run.information_rate_se, 0.4504)

for climbed in "decoder", "dine":
    found = npl.capacity(erasure, "exact", process=npl.LearnedInput(climbed, states=1), **QUICK)
    record(f"P(1) by {climbed}", "asymmetric_erasure", found.process.share_of_ones, None, 9 / 16)
    found = npl.capacity(ising, "exact", process=npl.LearnedInput(climbed), **QUICK)
    rate = found.information_rate, found.information_rate_se
    record(f"exact rate of the input by {climbed}", "ising", *rate, None)
write_csv(experiment.target.with_suffix(".csv"), rows)
