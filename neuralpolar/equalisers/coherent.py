"""The receiver for outputs that come with an estimate of their gain: one tap for each symbol."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import torch
from torch import Tensor

from neuralpolar.channels.base import matched_filter
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.devices import moved
from neuralpolar.equalisers.least_squares import MOST_ROWS, Fit
from neuralpolar.equalisers.receiver import Receiver, label_shares, labels_of
from neuralpolar.equalisers.scaling import Scaled
from neuralpolar.tensors import power

_MOST_COLUMNS = 4
WINDOW_OF_ONE_TAP = 1
# Beyond these an observation says nothing, and would only overflow.
_LARGEST_VARIANCE, _LARGEST_Z = 1e6, 1e3


class OneTap(Receiver):
    """z is the output over its gain. The context starts with the log of z's variance."""

    follows_fading = True
    scales, usual_scale = (0.05, 0.12, 0.2, 0.3, 0.38, 0.44, 0.5, 0.56, 0.65), 0.5

    def variances(self, added: Tensor) -> Tensor:
        return self.spreads * added

    def of_pairs(self, pairs: Tensor, *context: Tensor) -> Tensor:
        """From ``[frames, symbols, 2]``: an output and its gain, in noise of about unit power."""
        return self.of_parts(torch.view_as_real(pairs.to(torch.cfloat).resolve_conj()), *context)

    def of_parts(self, parts: Tensor, *context: Tensor) -> Tensor:
        """The same with a last axis for I and Q."""
        matched, gain_power = matched_filter(parts)
        added = gain_power.nan_to_num().clamp(1 / _LARGEST_VARIANCE, 1e12).reciprocal()[..., None]
        z = (matched * added).nan_to_num()
        z = z.clamp(-_LARGEST_Z, _LARGEST_Z)[:, :, None]
        return self.rows(torch.cat([added.log(), *context], 2), z, added)


class Coherent(OneTap, Scaled):
    """One column of the outputs is the received value, and another its gain.

    Args:
        layout: The form of the outputs. All real columns are taken as they are.
        columns: Those two. Any others are shown to the network.
    """

    kind, title = "coherent", "one-tap equaliser"
    unit: Tensor

    def __init__(self, layout: Layout, columns: Sequence[int], is_shaped: bool = False) -> None:
        super().__init__(layout)
        if len(layout.shape) != 1 or len(set(columns)) != 2:
            raise InputError(f"columns={columns} are no output and gain in {layout}")
        last = layout.shape[0] - 1
        self.columns = [whole_number("columns", column, 0, last) for column in columns]
        size = 1 + layout.is_complex
        self._others = [i for i in range(layout.real_values) if i // size not in columns]
        self._add_demapper(layout.bits_per_symbol, 2, 1 + len(self._others), is_shaped)
        self.register_buffer("unit", torch.ones(2, dtype=torch.float32))

    @property
    def options(self) -> Config:
        return {"columns": self.columns} | super().options

    def observe(self, y: Tensor) -> Tensor:
        rest, pair = (
            moved(torch.tensor(i, device="cpu").long(), y.device)
            for i in (self._others, self.columns)
        )
        others = self.scaled(y, self.points.dtype).index_select(-1, rest)
        parts = torch.view_as_real(y) if y.is_complex() else torch.stack([y, 0 * y], -1)
        return self.of_parts((parts.index_select(2, pair) / self.unit[:, None]).float(), others)


@dataclass(frozen=True)
class GainColumns:
    """A column of outputs is `points` times another, plus noise of the power `noise`."""

    snr: float
    columns: tuple[int, ...]
    points: Tensor
    noise: Tensor


BPSK_PAIRS = GainColumns(
    1, (0, 1), torch.tensor([1, -1 + 0j], device="cpu"), torch.ones((), device="cpu")
)


def gain_columns(layout: Layout, y: Tensor, labels: Tensor) -> GainColumns | None:
    """The two of ``[symbols, columns]`` that fit best, if any do better than chance."""
    if len(layout.shape) != 1 or not 2 <= layout.shape[0] <= _MOST_COLUMNS:
        return None
    count, values, fits = 2**layout.bits_per_symbol, y.to(torch.cdouble), []
    for columns in permutations(range(layout.shape[0]), 2):
        received, gains = values[:, columns].unbind(1)
        sums = values.new_zeros(count).index_add_(0, labels, received * gains.conj())
        energies = sums.real.new_zeros(count).index_add_(0, labels, power(gains))
        points = sums / energies.clamp(min=1e-300)
        noise = power(received - points[labels] * gains).mean() + 1e-5 * power(received).mean()
        signal = (power(points[labels] - points[labels].mean()) * power(gains)).mean()
        fits.append(GainColumns(float((signal / noise).nan_to_num()), columns, points, noise))
    best = max(fits, key=lambda fit: fit.snr)
    return best if best.snr > min(0.5, 20 * count / len(y)) else None


def coherent_if_better(
    linear: Fit | None,
    layout: Layout,
    y: Tensor,
    rows: Tensor,
    bits: Tensor,
    *,
    known: GainColumns | None = None,
) -> Fit | None:
    """The `linear` equaliser, or `Coherent` if one column of y proves to be the gain of another."""
    sample = slice(None, None, -(-max(1, len(rows)) // MOST_ROWS))
    y, bits = y[rows[sample]], bits[sample]
    if bits.shape[1] > 10 or len(y) < 128:
        return linear
    labels = labels_of(bits, bits.shape[1])[:, 0]
    if not (fit := known or gain_columns(layout, y, labels)):
        return linear
    shares = label_shares(labels[:, None], layout.bits_per_symbol)
    receiver = Coherent(layout, fit.columns, shares is not None).to(y.device)
    receiver.calibrate(y[None])
    size = power(fit.points[labels.to(fit.points.device)]).mean().sqrt()
    receiver.unit.copy_(torch.stack([fit.noise.sqrt(), fit.noise.sqrt() / size]))
    receiver.points.copy_(torch.view_as_real(fit.points / size))
    receiver.shares = shares
    rate = receiver.choose_metric(lambda symbols: receiver(y[None, symbols]), bits)
    return linear if linear and linear.rate >= rate else Fit(receiver, WINDOW_OF_ONE_TAP, rate)
