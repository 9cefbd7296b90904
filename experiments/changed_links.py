"""Models on a link whose echoes have moved and whose noise has doubled, against new models.

usage: python experiments/changed_links.py

It takes a few minutes, and rewrites changed_links.csv.
"""

from dataclasses import replace
from pathlib import Path

from figures import in_parallel, write_csv
from simulated_link import SimulatedLink

import neuralpolar as npl

LINKS = {
    "BPSK": (SimulatedLink(2, False, 10), (0.8, 0.6, -0.2, 0.3)),
    "PAM-4": (SimulatedLink(4, False, 18, samples=2, ppm=30), (1, -0.5, 0, 0.3)),
    "16-QAM": (SimulatedLink(4, True, 18, samples=2.5, carrier=0.002), (1, 0, -0.45j, 0, 0.2)),
}


def row(name):
    link, echoes = LINKS[name]
    model = npl.train(npl.Capture(x := link.symbols(100_000), link(x)), "neural_trellis").model
    changed = replace(link, response=echoes, snr_db=link.snr_db - 3)
    capture = npl.Capture(x := link.symbols(100_000, 1), changed(x, 1))
    fresh = npl.train(capture, "neural_trellis")
    rates = {
        "adapted": npl.capacity(capture, model=model).information_rate,
        "trained_afresh": fresh.information_rate,
        "linear_equaliser": fresh.baseline_rate,
    }
    return {"link": name} | {key: f"{rate:.3f}" for key, rate in rates.items()}


if __name__ == "__main__":
    write_csv(Path(__file__).with_suffix(".csv"), in_parallel(row, [(own,) for own in LINKS]))
