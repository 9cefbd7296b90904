"""QPSK in slow Rayleigh fading of unknown gain: learned decoders without pilots, against pilots.

usage: python experiments/fading.py

Every receiver gets K message bits in 512 symbols of the same power. It takes about ten minutes,
and rewrites fading.csv.
"""

from functools import partial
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


def measure(label, channel, model, n=2 * SYMBOLS):
    (count,) = npl.compare(channel, model, n, K, design_frames=8000, min_frame_errors=500)
    # Whole frames, so that the pilots lie as they do for the code.
    generator = torch.Generator().manual_seed(1)
    x = torch.randint(2, (2000, n), generator=generator)
    size = 1 << (n.bit_length() - 1)
    loss = npl.training_loss(
        model, x[:, :size], channel(x, generator)[:, : size // model.layout.bits_per_symbol]
    )
    row = {"receiver": label, "n": n, "net_rate": f"{(1 - loss.item()) * n / (2 * SYMBOLS):.3f}"}
    row |= {"frames": count.frames, "frame_errors": count.frame_errors, "fer": f"{count.fer:.3g}"}
    print(row, flush=True)
    return row


rows = [measure("told the gain", TOLD, npl.models.analytic(TOLD))]
for spacing in 8, 12, 16, 24:
    for is_interleaved in False, True:
        link = Piloted(spacing, is_interleaved)
        label = f"a pilot in {spacing}" + ", interleaved" * is_interleaved
        rows.append(measure(label, link, npl.models.LLR(), link.n))
wider = partial(npl.models.NeuralTrellis, states=8, window=8, hidden=96)
for label, model, options in [
    ("neural_trellis", "neural_trellis", {}),
    ("wider, trained longer", wider, {"equaliser": False, "steps": 10_000}),
]:
    rows.append(measure(label, CHANNEL, npl.train(CHANNEL, model, **options).model))
write_csv(Path(__file__).with_suffix(".csv"), rows)
