"""QPSK in slow Rayleigh fading of unknown gain: learned receivers against conventional ones.

usage: python experiments/fading.py

Every receiver gets K message bits in 512 symbols of the same power. It takes about five minutes,
and rewrites fading.csv.
"""

from pathlib import Path

import numpy as np
import torch
from figures import write_csv
from scipy.special import j0

import neuralpolar as npl

SYMBOLS, K, DOPPLER, NOISE = 512, 600, 0.01, 0.1
CHANNEL, TOLD = (
    npl.channels.Rayleigh(noise_var=NOISE, doppler=DOPPLER, known=known) for known in (False, True)
)


class Piloted:
    """Bits to logits, by Wiener interpolation of the gain, which knows the channel's statistics."""

    def __init__(self, spacing, is_interleaved):
        pilots = np.linspace(0, SYMBOLS - 1, SYMBOLS // spacing + 1).round().astype(int)
        data = np.setdiff1d(np.arange(SYMBOLS), pilots)
        data = np.random.default_rng(0).permutation(data) if is_interleaved else data
        across, among = (
            j0(2 * np.pi * DOPPLER * (own[:, None] - pilots)) for own in (data, pilots)
        )
        weights = across @ np.linalg.inv(among + NOISE * np.eye(len(pilots)))
        self.noise = torch.tensor(NOISE + 1 - (weights * across).sum(1)).float()
        self.pilots, self.data, self.weights = pilots, data, torch.tensor(weights.T).cfloat()
        self.n = 2 * len(data)

    def __call__(self, x, generator):
        sent = x.new_zeros(len(x), SYMBOLS, 2)
        sent[:, self.data] = torch.nn.functional.pad(x, (0, self.n - x.shape[1])).unflatten(
            1, (-1, 2)
        )
        y = CHANNEL(sent.flatten(1), generator)
        gains = y[:, self.pilots] / CHANNEL.points[0].item() @ self.weights
        matched = y[:, self.data] * gains.conj() / self.noise
        return -(8**0.5) * torch.view_as_real(matched).flatten(1)[:, : x.shape[1]]


def with_pilots(spacing):
    """The same channel as slots of one carrier, for a receiver that learns its statistics."""

    def propagate(sent, generator):
        ones = torch.zeros(len(sent), 2 * SYMBOLS)
        faded, gains = TOLD(ones, generator).unbind(-1)
        return (faded + gains * (sent[..., 0] - TOLD.points[0].item()))[..., None]

    pilots = np.isin(np.arange(SYMBOLS), Piloted(spacing, False).pilots)[:, None]
    return npl.channels.OFDMLink(propagate, SYMBOLS, 1, 4, pilots), 2 * int((~pilots).sum())


def measure(label, channel, model, n=2 * SYMBOLS, interleaver=False):
    options = {"design_frames": 8000, "min_frame_errors": 300, "max_frames": 20_000}
    (count,) = npl.compare(channel, model, n, K, interleaver=interleaver, **options)
    row = {"receiver": label, "n": n, "frames": count.frames, "frame_errors": count.frame_errors}
    print(row := row | {"fer": f"{count.fer:.3g}"}, flush=True)
    return row


rows = [
    measure(
        "told the gain" + ", interleaved" * own, TOLD, npl.models.analytic(TOLD), interleaver=own
    )
    for own in (False, True)
]
for spacing, is_interleaved in (12, False), (12, True), (16, True):
    link = Piloted(spacing, is_interleaved)
    label = f"Wiener, a pilot in {spacing}" + ", interleaved" * is_interleaved
    rows.append(measure(label, link, npl.models.LLR(), link.n))
for spacing in 12, 24:
    link, n = with_pilots(spacing)
    model = npl.train(link, "neural_trellis").model
    rows.append(measure(f"learned, a pilot in {spacing}", link, model, n, "auto"))
rows.append(measure("learned, no pilots", CHANNEL, npl.train(CHANNEL, "neural_trellis").model))
write_csv(Path(__file__).with_suffix(".csv"), rows)
