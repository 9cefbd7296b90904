"""Train with default settings on recordings, beside the least-squares equaliser.

usage: python experiments/recordings.py [RECORDING ...]

The links are simulated, and any recordings that are named come after them. Each link's two
receivers get codes of one size, and their FERs come from a second, longer recording. It takes about
five minutes and rewrites recordings.csv.
"""

import sys
import time
from pathlib import Path

import numpy as np
from figures import write_csv
from simulated_link import SimulatedLink

import neuralpolar as npl

SYMBOLS, N = 100_000, 1024


def saturating(line):
    """Rapp's amplifier, driven at its saturation level."""
    return line / (1 + np.abs(line) ** 4) ** 0.25


def square_law(line):
    """Intensity modulation, a dispersive fibre and a photodiode."""
    field = np.fft.fft(np.sqrt((1 + line / 1.4).clip(min=0)), axis=0)
    dispersion = np.exp(7j * np.fft.fftfreq(len(line)) ** 2)[:, None]
    return 1.4 * (np.abs(np.fft.ifft(field * dispersion, axis=0)) ** 2 - 1)


def noise_bursts(line):
    """About a tenth of the time, in bursts of 30 symbols, noise nearly as strong as the signal."""
    random = np.random.default_rng(len(line))
    is_hit = np.convolve(random.random(len(line)) < 0.004, np.ones(30))[: len(line)] > 0
    return line + 0.8 * is_hit[:, None] * random.normal(size=line.shape)


LINKS = {
    "saturating amplifier": SimulatedLink(4, True, 21, (1, 0.4j, -0.15), saturating),
    "square law": SimulatedLink(4, False, 22, (1,), square_law),
    "noise bursts": SimulatedLink(4, False, 18, (1, 0.25), noise_bursts),
    "radio": SimulatedLink(4, True, 14.5, (1, 0.3j), None, 3.2, 200, 0.05, 0.003, idle=20_000),
}


def measure(name, open_capture, link=None):
    start = time.perf_counter()
    run = npl.train(capture := open_capture(), "neural_trellis", progress=False)
    row = {"link": name, "seconds": round(time.perf_counter() - start)}
    row |= {"rate": round(run.information_rate, 4), "baseline_rate": round(run.baseline_rate, 4)}
    row |= dict.fromkeys(("k", "frames", "frame_errors", "baseline_frame_errors"))
    if link:
        x = link.symbols(10 * SYMBOLS, seed=1)
        second = npl.Capture(x, link(x, seed=1), split=(0.03, 0.01, 0.96))
        row["k"] = k = 8 * round(N * (run.baseline_rate - 0.08) / 8)
        for model, key in (run.model, "frame_errors"), (run.baseline, "baseline_frame_errors"):
            decoder = npl.Decoder(npl.design_code(model, capture, N, k), model)
            errors = npl.simulate(decoder, second, min_frame_errors=10**6)
            row |= {"frames": errors.frames, key: errors.frame_errors}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    rows = [
        measure(name, lambda own=link: npl.Capture(x := own.symbols(SYMBOLS), own(x)), link)
        for name, link in LINKS.items()
    ]
    rows += [measure(Path(own).name, lambda own=own: npl.Capture.read(own)) for own in sys.argv[1:]]
    write_csv(Path(__file__).with_suffix(".csv"), rows)
