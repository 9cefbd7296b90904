"""The error rates and speeds of four decoders at N = 1024, with the shipped models.

usage: python experiments/decoder_table.py

It takes a quarter of an hour, and rewrites decoder_table.csv. Leave it a core of its own.
"""

from pathlib import Path

from figures import write_csv

import neuralpolar as npl
from neuralpolar.channels import ISI, Ising

# The shipped models' prefix, the channel, K, and the most frames.
CASES = [("ising", Ising(), 340, 8000), ("isi", ISI(2), 770, 8000), ("isi6", ISI(6), 770, 1000)]

rows = []
for name, channel, k, frames in CASES:
    trellis, limits = npl.load(f"{name}-trellis"), {"max_frames": frames, "min_frame_errors": 200}
    learned = {"equalised, learned": npl.Equalising(trellis), "neural_trellis": trellis}
    decoders = {"sc": "sc", "equalised": "equalised", **learned, "nsc": f"{name}-nsc"}
    found = npl.compare(channel, decoders, 1024, k, design_frames=frames // 2, **limits).records()
    # With 64 states a design would take minutes, so the exact decoder borrows the learned one's.
    code = npl.design_code(trellis, channel, 1024, k, frames=frames // 2, seed=0)
    exact = npl.Decoder(code, npl.models.analytic(channel))
    count = npl.simulate(exact, channel, coset=True, label="sct", **limits)
    found += npl.Comparison((count,), None, {}).records()
    for row in found:
        counts = {key: row[key] for key in ("label", "k", "frames", "frame_errors")}
        rates = {key: f"{row[key]:.3g}" for key in ("fer", "frames_per_second")}
        rows.append({"channel": name, **counts, **rates})
        print(rows[-1], flush=True)
write_csv(Path(__file__).with_suffix(".csv"), rows)
