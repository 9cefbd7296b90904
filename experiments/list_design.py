"""Codes that are designed for a list, beside those for SC under the same list decoder.

usage: python experiments/list_design.py

It takes about ten minutes, and rewrites list_design.csv.
"""

import time
from pathlib import Path

from figures import write_csv

import neuralpolar as npl
from neuralpolar.channels import AWGN, ISI, Ising


def measure(name, channel, n, k, paths, checkpoint=None):
    model = npl.load(checkpoint) if checkpoint else npl.models.analytic(channel)
    row = {"channel": name, "model": checkpoint or "exact", "N": n, "K": k, "list": paths}
    for heading, list_size in ("designed for SC", 1), ("designed for the list", paths):
        start = time.perf_counter()
        code = npl.design_code(model, channel, n, k, list_size=list_size, progress=False)
        seconds = round(time.perf_counter() - start)
        decoder = npl.Decoder(code, model, paths)
        count = npl.simulate(decoder, channel, min_frame_errors=300, progress=False)
        row[heading] = f"{count.fer:.2g}"
    print(row := row | {"design, s": seconds}, flush=True)
    return row


CASES = [
    ("AWGN, 1.75 dB", AWGN(ebn0_db=1.75, rate=0.5), 1024, 512, 8),
    ("AWGN, 2 dB", AWGN(ebn0_db=2, rate=0.5), 256, 128, 32),
    ("Ising", Ising(), 256, 88, 8),
    ("Ising", Ising(), 256, 88, 8, "ising-trellis"),
    ("ISI, memory 2", ISI(), 512, 390, 8),
]
write_csv(Path(__file__).with_suffix(".csv"), [measure(*case) for case in CASES])
