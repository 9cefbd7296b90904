"""Check the interval that `design` states against a long simulation, for 32 designs.

usage: python experiments/prediction_intervals.py

It takes about ten minutes and rewrites prediction_intervals.csv.
"""

import warnings
from pathlib import Path

from figures import write_csv

import neuralpolar as npl

CHANNELS = {
    "awgn": npl.channels.AWGN(0.3),
    "bsc": npl.channels.BSC(0.02),
    "bec": npl.channels.BEC(0.25),
    "isi": npl.channels.ISI(1, 0.4),
}
DESIGNS = [(256, 1e-2), (64, 1e-2), (256, 1e-3), (64, 1e-3), (128, 1e-4), (64, 1e-4)]
DESIGNS += [(64, 1e-5), (64, 1e-6)]


def measure(name, n, target, seed):
    channel = CHANNELS[name]
    model = npl.models.analytic(channel)
    design = npl.design_report(model, channel, n, target_fer=target, seed=seed)
    errors = npl.simulate(npl.Decoder(design.code, model), channel, max_frames=20_000_000, seed=99)
    low, high = design.fer_interval
    row = {"channel": name, "n": n, "k": design.code.k, "extrapolated": design.is_extrapolated}
    rates = {"predicted": design.predicted_fer, "low": low, "high": high, "fer": errors.fer}
    row |= {key: float(f"{value:.3g}") for key, value in rates.items()}
    row |= {"frame_errors": errors.frame_errors, "inside": low <= errors.fer <= high}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*rests on extrapolation")
    rows = [measure(name, *own, seed) for name in CHANNELS for seed, own in enumerate(DESIGNS)]
    write_csv(Path(__file__).with_suffix(".csv"), rows)
    print(sum(row["inside"] for row in rows), "of", len(rows), "lie in their interval")
