"""Fitting the conventional receiver to samples, in closed form.

The taps are the directions in a window of outputs that correlate best with the labels. For a linear
channel that is the least-squares equaliser, and it needs no constellation.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from neuralpolar.channels.layout import Layout
from neuralpolar.equalisers.linear import MOST_REACH, Equaliser, companded
from neuralpolar.equalisers.receiver import MOST_AXES, Receiver, label_shares, labels_of
from neuralpolar.equalisers.regression import PRICE, ROWS_AT_ONCE, Regression, windows_at
from neuralpolar.equalisers.scaling import LARGEST_SAMPLE, Scaled
from neuralpolar.tensors import without_autocast

MOST_ROWS = 2**16
ROWS_FOR_A_LABEL = 8
_MOST_TAPS, _MOST_COLUMNS = 1100, 128
_REACHES = (0, 1, 2, 3, 5, 8, 12, 20, 32, 48, 72, 104, 160, MOST_REACH)
_WINDOWS = (2, 4, 8)
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Fit:
    """A receiver, the `window` that holds most of its gain, and its `rate` where it was fitted."""

    receiver: Receiver
    window: int
    rate: float

    def to(self, device: torch.device) -> "Fit":
        self.receiver.to(device)
        return self


@dataclass(frozen=True)
class _Solution:
    """For each stream, taps ``[features, axes]`` and points ``[labels, axes]``."""

    cost: float
    taps: list[Tensor]
    points: list[Tensor]


class _Moments:
    """Those of the windows of `reach` symbols on each side of the rows, and of their labels."""

    def __init__(
        self, values: Tensor, rows: Tensor, labels: Tensor, count: int, reach: int, distinct: float
    ) -> None:
        self.reach, self.size, self.rows = reach, values.shape[1], len(rows)
        # Taps on the neighbours can fit x itself, which tells no more for being repeated.
        self.repetition = max(0, 1 / distinct - 1 / len(rows))
        pieces = zip(windows_at(values, rows, reach), labels.split(ROWS_AT_ONCE), strict=True)
        batches = (
            pad(torch.cat([seen, one_hot(sent, count).flatten(1)], 1), (1, 0), value=1)
            for seen, sent in pieces
        )
        whole = Regression.of(batches, labels.shape[1] * count, 1e-5)
        self.fit, firsts = whole.centred(), whole.moments[0, 1:]
        self.mean, self.shares = firsts[: -whole.targets], firsts[-whole.targets :].view(-1, count)
        self.gram = self.fit.moments[: -whole.targets, : -whole.targets]
        sums = whole.moments[-whole.targets :, 1 : -whole.targets].unflatten(0, (-1, count))
        self.means = sums / self.shares[..., None].clamp(min=1 / len(rows))

    def span(self, before: int, after: int) -> slice:
        return slice((self.reach - before) * self.size, (self.reach + after + 1) * self.size)

    def solve(self, before: int, after: int) -> _Solution:
        span, cost, taps, points = self.span(before, after), 0.0, [], []
        root, crosses = self.fit.whitened(span)
        crosses = crosses.unflatten(1, self.shares.shape).unbind(1)
        for means, shares, cross in zip(self.means[..., span], self.shares, crosses, strict=True):
            whitened = cross / shares.clamp(min=1 / self.rows).sqrt()
            axes, sizes, _ = torch.linalg.svd(whitened, full_matrices=False)
            noise = (1 - sizes[:MOST_AXES] ** 2).clamp(min=_LEAST_NOISE)
            chance = (len(root) + len(means)) / self.rows
            chance += (len(root) - self.size) * self.repetition
            costs = noise.log() + PRICE * chance
            kept = int((costs < -10 / self.rows).sum())
            # The noise on other samples is larger than on those that were fitted.
            spread = (noise[:kept] * (1 + 2 * chance)).sqrt()
            directions = torch.linalg.solve_triangular(root.T, axes[:, :kept], upper=True) / spread
            taps.append(directions)
            points.append(torch.where(shares[:, None] > 0, means, self.mean[span]) @ directions)
            cost += float(costs[:kept].sum()) + 1e-3 * len(root) ** 0.25
        return _Solution(cost, taps, points)


@torch.no_grad()
@without_autocast()
def fit_equaliser(
    layout: Layout,
    y: Tensor,
    rows: Tensor,
    bits: Tensor,
    width: int,
    reach: int = MOST_REACH,
    distinct: float = math.inf,
    knee: float | None = None,
) -> Fit | None:
    """None if there are too few samples, or if no linear equaliser shows anything.

    Args:
        y: A series of outputs, ``[symbols, ...]``.
        rows: Those of its symbols that may be used.
        bits: What was sent at those, ``[rows, bits per symbol]``.
        width: The bits in each stream.
        reach: The most symbols that the taps may cover on either side.
        distinct: The rows that are left if those that repeat the same symbols count once.
        knee: As for `Equaliser`.
    """
    if len(rows) < ROWS_FOR_A_LABEL * max(2**width, 16):
        return None
    y, rows, bits = thinned(y, rows, bits, reach)
    labels = labels_of(bits, width)
    (scaling := Scaled(layout).to(y.device)).calibrate((taken := companded(y, knee))[None, rows])
    values = scaling.scaled(taken[None], torch.float32)[0].clamp(-LARGEST_SAMPLE, LARGEST_SAMPLE)

    def searched(basis: Tensor) -> tuple[_Solution, _Moments, Tensor, int, int]:
        most = (min(_MOST_TAPS, len(rows) // 8) // basis.shape[1] - 1) // 2
        reaches = [side for side in _REACHES if side <= max(0, min(reach, most))]
        moments = _Moments(values @ basis, rows, labels, 2**width, reaches[-1], distinct)
        after = min(reaches, key=lambda side: moments.solve(side, side).cost)
        before = min(reaches, key=lambda side: moments.solve(side, after).cost)
        after = min(reaches, key=lambda side: moments.solve(before, side).cost)
        return moments.solve(before, after), moments, basis, before, after

    # Many samples a symbol repeat each other, and would use up the taps. But among many antennas,
    # the strongest directions may be those of other senders.
    counts = {min(values.shape[1], most) for most in (max(8, 4 * labels.shape[1]), _MOST_COLUMNS)}
    trials = (searched(_strongest(values[rows], count)) for count in sorted(counts))
    best, moments, basis, before, after = min(trials, key=lambda trial: trial[0].cost)
    if not (axes := max(stream.shape[1] for stream in best.taps)):
        return None

    shares = label_shares(labels, width)
    equaliser = Equaliser(layout, width, axes, before, after, shares is not None, knee).to(y.device)
    equaliser.shares = shares
    taps, points = (
        torch.stack([pad(stream, (0, axes - stream.shape[1])) for stream in streams])
        for streams in (best.taps, best.points)
    )
    by_lag = taps.mT.flatten(0, 1).unflatten(1, (-1, basis.shape[1])).float()
    equaliser.load_state_dict(scaling.state_dict(), strict=False)
    equaliser.taps.copy_((by_lag @ basis.T).mT)
    equaliser.points.copy_(points)
    _measure_ends(equaliser, moments, taps)
    rate = equaliser.choose_metric(lambda sample: equaliser(y[None])[:, rows[sample]], bits)
    costs = (moments.solve(min(side, before), min(side, after)).cost for side in _WINDOWS)
    is_enough = [cost - best.cost < 0.05 * len(best.taps) * axes for cost in costs]
    return Fit(equaliser, _WINDOWS[[*is_enough[:-1], True].index(True)], rate)


def knee_for(y: Tensor) -> float | None:
    """For real outputs of one sign that span decades, such as resistances."""
    if y.is_complex() or not len(y):
        return None
    values = y.reshape(len(y), -1)[:MOST_ROWS, 0].double()
    low, high = (values * values.median().sign()).quantile(values.new_tensor([0.05, 0.95])).tolist()
    return low / 4 if 0 < 3 * low < high else None


def thinned(y: Tensor, rows: Tensor, bits: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """A few stretches that span the rows will do, with the outputs around them."""
    numbers = torch.arange(len(rows), device=y.device)
    is_kept = numbers // 2048 % -(-len(rows) // MOST_ROWS) == 0
    rows, edges = rows[is_kept], torch.zeros(len(y) + 1, dtype=torch.int32, device=y.device)
    for shift, step in (-reach, 1), (reach + 1, -1):
        edges.index_add_(0, (rows + shift).clamp(0, len(y)), edges.new_full(rows.shape, step))
    (around,) = edges.cumsum_(0)[:-1].nonzero(as_tuple=True)
    return y[around], torch.searchsorted(around, rows), bits[is_kept]


def _strongest(values: Tensor, count: int) -> Tensor:
    """``[values, count]``: the directions that hold the most power."""
    if values.shape[1] <= count:
        return torch.eye(values.shape[1], device=values.device)
    return torch.linalg.eigh(values.T @ values).eigenvectors[:, -count:]


def _measure_ends(equaliser: Equaliser, moments: _Moments, taps: Tensor) -> None:
    span, size = moments.span(equaliser.before, equaliser.after), moments.size
    lags = (-1, size)
    for stream, directions in enumerate(taps):
        weighted = moments.gram[span, span] * (directions @ directions.T)
        terms = weighted.unflatten(1, lags).unflatten(0, lags)
        terms = terms.sum((1, 3)) / equaliser.axes
        ends = (terms, equaliser.before), (terms.flip(0, 1), equaliser.after)
        for missing, (ordered, reach) in zip(equaliser.missing[:, stream], ends, strict=True):
            missing[:reach] = ordered.cumsum(0).cumsum(1).diagonal()[:reach].flip(0).clamp(min=0)
