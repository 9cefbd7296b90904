"""x that departs from one constellation: it has pilots or gaps, turns, or alternates."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve

from neuralpolar.checks import InputError
from neuralpolar.links.constellations import MOST_POINTS, Labelling, as_points, label
from neuralpolar.links.pilots import FEWEST_PILOTS, MOST_PILOTS, between_data, in_gaps, in_headers

_FEWEST_CELLS, _MOST_CELLS, _LONGEST_CYCLE, _SQUARES = 32, 2**17, 16, {4, 16, 64, 256}


def label_series(sent: np.ndarray, bits_per_symbol: int | None) -> Labelling:
    """As `label`, for a single carrier. Its first stream shows the format of them all."""
    points = as_points(sent)
    if len(np.unique(cells := points[:_MOST_CELLS, :1])) <= 2:
        return label(sent, bits_per_symbol)
    if (is_silent := in_gaps(points)).any():
        return _with_pilots(label_series(sent[~is_silent], bits_per_symbol), points, is_silent)
    period = period_of_constellations(cells, np.isfinite(cells), _LONGEST_CYCLE) or 1
    sizes = np.array([len(np.unique(cells[i::period].round(6))) for i in range(period)])
    is_single, times = points.shape[1] == 1, np.arange(len(sent))
    for turn in np.pi / np.array([8, 4, 2]) if period > 1 and np.iscomplexobj(points) else ():
        with suppress(InputError):
            still = label(points * np.exp(-1j * turn * times)[:, None], bits_per_symbol)
            is_fewer = 2**still.width < min(2 * max(sizes), len(np.unique(cells.round(6))) / 1.4)
            if is_fewer and is_single and still.merged < 0.02 * np.abs(points).max():
                return replace(still, turn=float(turn))
    # In a short pattern that repeats, some places have few points by chance.
    repeats = ((cells[i:] == cells[:-i]).all() for i in range(period, len(cells) // 2, period)[:32])
    is_small = (sizes <= max(sizes) / 2) & (not any(repeats))
    is_pilot = is_small[times % period] & (is_small.mean() < MOST_PILOTS)
    is_pilot[~is_pilot] = in_headers(points[~is_pilot, 0], 0 * times[~is_pilot])
    is_pilot[~is_pilot] = between_data(points[~is_pilot, 0])
    if is_pilot.sum() >= FEWEST_PILOTS:  # fewer are likelier to be mistakes
        return _with_pilots(label_series(sent[~is_pilot], bits_per_symbol), points, is_pilot)
    if min(sizes) == 1 or not is_small.any() or len(set(sizes)) > 2 or max(sizes) > MOST_POINTS:
        return label(sent, bits_per_symbol)
    is_read = period == 2 and is_single and (sizes.prod() <= 256 or set(sizes) < _SQUARES)
    if bits_per_symbol or not is_read:
        raise InputError(
            f"x alternates between constellations of {min(sizes)} and {max(sizes)} points in a "
            "way that is read only for OFDM; record each constellation on its own"
        )
    # A stream may fill two axes: here the I of both symbols, and then their Q.
    halves = (np.array_split(label(points[i::2][: len(sent) // 2]).bits, 2, 1) for i in (0, 1))
    bits = np.hstack([half for pair in zip(*halves, strict=True) for half in pair])
    return replace(Labelling.of_bits(bits), alternates=True)


def _with_pilots(data: Labelling, points: np.ndarray, is_pilot: np.ndarray) -> Labelling:
    """The data's labels, with the nearest label for each pilot between them."""
    if data.alternates or (data.turn and not np.trim_zeros(~is_pilot).all()):
        raise InputError(
            "x has pilots, headers or rows of zeros beside a constellation that turns or "
            "alternates; give only one stretch of its data. y may keep the rest"
        )
    labels = np.zeros((len(points), data.labels.shape[1]), np.int16)
    labels[~is_pilot] = data.labels
    for stream, alphabet in enumerate(data.alphabet):
        pilots, numbers = np.unique(points[is_pilot, stream], return_inverse=True)
        labels[is_pilot, stream] = np.abs(pilots[:, None] - alphabet).argmin(1)[numbers]
    is_known = is_pilot.copy()
    is_known[~is_pilot] = data.is_pilot
    return replace(data, labels=labels, is_pilot=is_known)


def period_of_constellations(sent: np.ndarray, is_data: np.ndarray, longest: int) -> int:
    """The period along ``[symbols, columns]`` with which the cells' constellations repeat.

    It is 0 if they all share one. Two cells of one position are then no likelier to be equal than
    any two are.
    """
    rows, columns = is_data[: max(8 * _FEWEST_CELLS, _MOST_CELLS // sent.shape[1])].nonzero()
    cells = sent[rows, columns]
    _, values = np.unique((cells / np.abs(cells).max(initial=1e-30)).round(3), return_inverse=True)

    def chance(positions: np.ndarray) -> tuple[float, int]:
        """That of two cells of one position being equal, and the number of such pairs."""
        joint = np.unique(positions * len(values) + values, return_counts=True)[1]
        pairs = max(1, int((sizes := np.bincount(positions)) @ (sizes - 1)))
        return float(joint @ (joint - 1)) / pairs, pairs

    periods = [*range(1, 1 + min(longest, len(sent) // _FEWEST_CELLS))]
    if not periods or len(values) < _FEWEST_CELLS:
        return 0
    if sent.shape[1] == 1:  # pilots and headers show as the lags at which most values come again
        marks = np.random.default_rng(0).normal(size=(len(rows), 8))[values]
        alike = fftconvolve(marks - marks.mean(0), marks[::-1], axes=0).sum(1)[len(rows) - 1 :]
        periods.append(max(range(1, len(rows) // 8), key=lambda p: alike[p::p].sum() * p**0.5))
    usual = chance(0 * values)[0]
    chances, pairs = np.array([chance(rows % p * sent.shape[1] + columns) for p in periods]).T
    excess = chances - 8 * np.sqrt(usual / pairs)
    is_best = chances - usual > 0.9 * (excess.max() - usual)
    return periods[is_best.argmax()] if excess.max() > 1.05 * usual else 0
