"""The frame errors that `Decoder.soft` predicts, beside those that are counted.

usage: python experiments/confidence.py

It takes a few minutes, and rewrites confidence.csv.
"""

from itertools import pairwise
from pathlib import Path

import torch
from figures import write_csv

import neuralpolar as npl

AWGN, ISING = npl.channels.AWGN(ebn0_db=2, rate=0.5), npl.channels.Ising()
EDGES = 0, 0.01, 0.03, 0.1, 0.3, 0.6, 1
# The channel, the model, N, K, the CRC, the list size and the frames.
CASES = [
    (AWGN, None, 128, 64, None, 1, 100_000),
    (AWGN, None, 128, 64, None, 4, 100_000),
    (AWGN, None, 128, 64, "crc6", 8, 100_000),
    (AWGN, None, 1024, 512, None, 4, 15_000),
    (ISING, "ising-trellis", 256, 88, None, 1, 15_000),
    (ISING, "ising-trellis", 256, 88, None, 4, 15_000),
]

rows = []
for channel, name, n, k, crc, size, frames in CASES:
    model = npl.load(name) if name else npl.models.analytic(channel)
    code = npl.design_code(model, channel, n, k, crc=crc, frames=8000)
    generator = torch.Generator().manual_seed(1)
    message = torch.randint(2, (frames, k), generator=generator)
    found = npl.Decoder(code, model, size).soft(channel(code.encode(message), generator))
    doubt, is_wrong = 1 - found.confidence.double(), (found.message != message).any(1)
    bins = torch.bucketize(doubt, torch.tensor(EDGES[1:-1]))
    for number, (low, high) in enumerate(pairwise(EDGES)):
        own = bins == number
        row = {"model": name or "awgn", "n": n, "k": k, "crc": crc, "list_size": size}
        row |= {"doubt_from": low, "doubt_to": high, "frames": int(own.sum())}
        rows.append(
            row | {"predicted": f"{doubt[own].sum():.1f}", "counted": int(is_wrong[own].sum())}
        )
        print(rows[-1], flush=True)
write_csv(Path(__file__).with_suffix(".csv"), rows)
