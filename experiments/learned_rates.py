"""Train both models with default settings on three seeds, and measure them against the limits.

usage: python experiments/learned_rates.py

It takes about half an hour and rewrites learned_rates.csv.
"""

from pathlib import Path

import torch
from figures import write_csv

import neuralpolar as npl

SEEDS = 0, 1, 2
ISING = npl.channels.Ising()
RUNS = [
    ("nsc", "ising", ISING),
    ("neural_trellis", "ising", ISING),
    ("neural_trellis", "trapdoor", npl.channels.Trapdoor()),
    ("neural_trellis", "isi", npl.channels.ISI()),
    ("neural_trellis", "ma_noise", npl.channels.MANoise()),
]


def ising_fer(model):
    """At N = 256 and K = 80, on the same 40,000 frames for every model."""
    decoder = npl.Decoder(npl.design_code(model, ISING, 256, 80), model)
    generator = torch.Generator().manual_seed(101)
    limits = {"max_frames": 40_000, "min_frame_errors": 40_000}
    return npl.simulate(decoder, ISING, coset=True, generator=generator, **limits).fer


def measure(kind, name, channel, seed):
    model = npl.train(channel, kind, seed=seed).model
    row = {
        "model": kind,
        "channel": name,
        "seed": seed,
        "train_seconds": round(model.provenance["train_seconds"]),
        "rate_1024": round(model.provenance["information_rate"], 4),
        "standard_error": round(model.provenance["information_rate_se"], 4),
        "rate_8192": None,
        "fer_over_sct": None,
    }
    if name == "ising":
        rate = npl.capacity(ISING, model=model, n=8192, frames=64, seed=102)
        row["rate_8192"] = round(rate.information_rate, 4)
        row["fer_over_sct"] = round(ising_fer(model) / ising_fer(npl.models.analytic(ISING)), 3)
    print(row, flush=True)
    return row


if __name__ == "__main__":
    rows = [measure(*run, seed) for run in RUNS for seed in SEEDS]
    write_csv(Path(__file__).with_suffix(".csv"), rows)
