"""Ising, N = 1024, K = 410, with the shipped models: as the neural paper's authors publish it.

usage: python experiments/ising_lists.py

Each point runs to at least 100 frame errors, or to 10,000 frames. It rewrites ising_lists.csv.
"""

from pathlib import Path

import torch
from figures import write_csv

import neuralpolar as npl

ISING = npl.channels.Ising()
# A model, the options of its design, the list size, and the frame errors to wait for.
CASES = [
    ("ising-trellis", {}, 1, 5000),
    ("ising-nsc", {}, 1, 5000),
    ("ising-trellis", {}, 256, 100),
    ("ising-shaped", {}, 1, 500),
    ("ising-shaped", {"crc": "crc16", "list_size": 4}, 32, 100),
]


def measure(name, options, list_size, errors):
    model, adaptive = npl.load(name), options.get("crc") == "crc16"
    code = npl.design_code(model, ISING, 1024, 410, frames=8192, **options)
    decoder = npl.Decoder(code, model, list_size, adaptive=adaptive)
    generator = torch.Generator().manual_seed(1)
    count = npl.simulate(
        decoder, ISING, max_frames=10_000, min_frame_errors=errors, generator=generator
    )
    row = {
        "model": name,
        "design": " ".join(f"{key}={value}" for key, value in options.items()),
        "list_size": list_size,
        "adaptive": adaptive,
        "frames": count.frames,
        "frame_errors": count.frame_errors,
        "fer": f"{count.fer:.3g}",
        "fer_low": f"{count.fer_interval[0]:.3g}",
        "fer_high": f"{count.fer_interval[1]:.3g}",
    }
    print(row, flush=True)
    return row


if __name__ == "__main__":
    write_csv(Path(__file__).with_suffix(".csv"), [measure(*case) for case in CASES])
