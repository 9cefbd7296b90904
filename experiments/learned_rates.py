"""Train both models with default settings on three seeds, and measure them against the limits.

usage: python experiments/learned_rates.py

It takes about a quarter of an hour on two cores, and rewrites learned_rates.csv.
"""

from itertools import product
from pathlib import Path

import torch
from figures import in_parallel, write_csv

import neuralpolar as npl

SEEDS = 0, 1, 2
ISING = npl.channels.Ising()
# Each with its limit.
CHANNELS = {
    "ising": (ISING, 0.4504),
    "trapdoor": (npl.channels.Trapdoor(), 0.4987),
    "isi": (npl.channels.ISI(), 0.877),
    "ma_noise": (npl.channels.MANoise(), 0.834),
}


def ising_fer(model):
    """At N = 256 and K = 80, on the same 40,000 frames for every model."""
    decoder = npl.Decoder(npl.design_code(model, ISING, 256, 80), model)
    generator = torch.Generator().manual_seed(101)
    limits = {"max_frames": 40_000, "min_frame_errors": 40_000}
    return npl.simulate(decoder, ISING, coset=True, generator=generator, **limits).fer


def measure(kind, name, seed):
    channel, limit = CHANNELS[name]
    run = npl.train(channel, kind, seed=seed, progress=False)
    model = run.model
    row = {
        "model": kind,
        "channel": name,
        "seed": seed,
        "train_seconds": round(run.train_seconds),
        "rate_1024": round(run.information_rate, 4),
        "standard_error": round(run.information_rate_se, 4),
        "share_of_limit": round(run.information_rate / limit, 4),
        "states": model.shortener.states if model.shortener else model.options.get("states"),
        "least_squares": bool(model.shortener),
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
    rows = in_parallel(measure, product(["neural_trellis", "nsc"], CHANNELS, SEEDS))
    write_csv(Path(__file__).with_suffix(".csv"), rows)
