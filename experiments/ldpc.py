"""Polar codes against the 5G LDPC code of the same size, with the same model for both.

usage: python experiments/ldpc.py RECORDING

The recording gets added noise, so that errors show. It needs the extra `ldpc`, takes about
half an hour, and rewrites ldpc.csv.
"""

import sys
from pathlib import Path

import numpy as np
from figures import write_csv

import neuralpolar as npl
from neuralpolar.channels import AWGN, ISI, Ising, Rayleigh


def with_noise(path, snr_db):
    x, y = (np.load(path)[key] for key in "xy")
    noise = np.random.default_rng(0).normal(size=(*y.shape, 2)) @ [1, 1j]
    return npl.Capture(x, y + noise * y.std() * (10 ** (-snr_db / 10) / 2) ** 0.5, (0.3, 0.1, 0.6))


def measure(name, channel, model, n, k, **code):
    options = code | {"max_frames": 2**25 // n, "progress": False}
    sc, listed, ldpc = npl.compare(channel, [model, "ldpc"], n, k, list_size=[1, 8], **options)
    row = {"link": name, "n": n, "k": k}
    for key, count in ("sc", sc), ("list", listed), ("ldpc", ldpc):
        row[f"{key}_fer"], row[f"{key}_frames"] = f"{count.fer:.2g}", count.frames
    print(row, flush=True)
    return row


def exact(name, channel, n, k):
    return measure(name, channel, npl.models.analytic(channel), n, k)


def learned(name, channel, n, k, **code):
    return measure(name, channel, npl.train(channel, "neural_trellis").model, n, k, **code)


rows = [
    exact("AWGN, 2.5 dB", AWGN(ebn0_db=2.5, rate=0.5), 256, 128),
    exact("AWGN, 1.75 dB", AWGN(ebn0_db=1.75, rate=0.5), 1024, 512),
    exact("AWGN, 1.2 dB", AWGN(ebn0_db=1.2, rate=0.5), 8192, 4096),
    learned("ISI, memory 2", ISI(), 1024, 740),
    learned("Ising", Ising(), 1024, 320),
    learned("Recorded 16-QAM, noise added", with_noise(sys.argv[1], 9), 256, 128),
    learned(
        "Rayleigh fading, gain given",
        Rayleigh(noise_var=0.1, doppler=0.01),
        1024,
        660,
        interleaver=True,
    ),
]
write_csv(Path(__file__).with_suffix(".csv"), rows)
