"""Train both models with default settings on three seeds, and measure them against the limits.

usage: python experiments/learned_rates.py [CAPTURE.npz]

It takes about half an hour and rewrites learned_rates.csv.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.files import write_csv

SEEDS = 0, 1, 2
RUNS = [
    ("nsc", "ising"),
    ("neural_trellis", "ising"),
    ("neural_trellis", "trapdoor"),
    ("neural_trellis", "isi"),
    ("neural_trellis", "ma_noise"),
]
ISING = npl.channels.Ising()


def train(*overrides):
    with TemporaryDirectory() as out:
        command = sys.executable, "-m", "neuralpolar", "train", *overrides, f"out={out}"
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return npl.load(Path(out, "model.safetensors"))


def ising_fer(model):
    """At N = 256 and K = 80, on the same 40,000 frames for every model."""
    decoder = npl.Decoder(npl.design_code(model, ISING, 256, 80), model)
    generator = torch.Generator().manual_seed(101)
    return count_errors(decoder, Simulation(ISING), generator, 40_000, 40_000).fer


def measure(kind, channel, seed, *overrides):
    model = train(f"model={kind}", f"channel={channel}", f"seed={seed}", *overrides)
    row = {
        "model": kind,
        "channel": channel,
        "seed": seed,
        "train_seconds": round(model.provenance["train_seconds"]),
        "rate_1024": round(model.provenance["information_rate"], 4),
        "standard_error": round(model.provenance["information_rate_se"], 4),
        "rate_8192": None,
        "fer_over_sct": None,
    }
    if channel == "ising":
        generator = torch.Generator().manual_seed(102)
        rate = information_rate(model, Simulation(ISING), 8192, 64, generator)
        row["rate_8192"] = round(rate.value, 4)
        row["fer_over_sct"] = round(ising_fer(model) / ising_fer(npl.models.analytic(ISING)), 3)
    print(row, flush=True)
    return row


if __name__ == "__main__":
    captures = [("neural_trellis", "capture", f"channel.path={path}") for path in sys.argv[1:2]]
    rows = [
        measure(kind, channel, seed, *overrides)
        for kind, channel, *overrides in RUNS + captures
        for seed in SEEDS
    ]
    write_csv(Path(__file__).with_suffix(".csv"), rows)
