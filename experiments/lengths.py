"""Error rates at a fixed rate, for lengths between two powers of two and without a list.

usage: python experiments/lengths.py

It takes a few minutes, and rewrites lengths.csv.
"""

from pathlib import Path

from figures import write_csv

import neuralpolar as npl
from neuralpolar.channels import AWGN, ISI, Trapdoor

# The channel, a shipped model or None for the exact one, the rate, and the frames for a design.
CASES = [
    (AWGN(1.05), None, 0.28, 50_000),
    (AWGN(0.5), None, 0.5, 50_000),
    (AWGN(0.3), None, 0.72, 50_000),
    (Trapdoor(), None, 0.28, 16_000),
    (Trapdoor(), "trapdoor-nsc", 0.3, 2000),
    (ISI(), "isi-trellis", 0.72, 2000),
]

rows = []
for channel, name, rate, frames in CASES:
    model, first = npl.load(name) if name else npl.models.analytic(channel), None
    for n in 256, 300, 424, 500:
        code = npl.design_code(model, channel, n, rate=rate, frames=frames)
        count = npl.simulate(
            npl.Decoder(code, model), channel, min_frame_errors=frames // 100 + 400
        )
        first = first or count.fer
        row = {"channel": type(channel).__name__, "model": name or "exact", "rate": rate, "n": n}
        row |= {"matching": code.matching, "frames": count.frames, "errors": count.frame_errors}
        rows.append(row | {"fer": f"{count.fer:.3g}", "over_256": f"{count.fer / first:.2f}"})
        print(rows[-1], flush=True)
write_csv(Path(__file__).with_suffix(".csv"), rows)
