"""x that departs from one constellation: it has pilots or gaps, turns, or alternates."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_closing, binary_propagation, uniform_filter1d
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

from neuralpolar.checks import InputError
from neuralpolar.links.constellations import (
    MOST_POINTS,
    Labelling,
    as_points,
    coverage,
    label,
    means_by,
)

_FEWEST_CELLS, _MOST_CELLS, _LONGEST_CYCLE, _SQUARES = 32, 2**17, 16, {4, 16, 64, 256}
_MOST_PILOTS, FEWEST_PILOTS, _SIZES = 0.3, 7, [2**width for width in range(2, 13)]


def label_series(sent: np.ndarray, bits_per_symbol: int | None) -> Labelling:
    """As `label`, for a single carrier. Its first stream shows the format of them all."""
    points = as_points(sent)
    if len(np.unique(cells := points[:_MOST_CELLS, :1])) <= 2:
        return label(sent, bits_per_symbol)
    if (is_silent := _is_silence(points)).any():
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
    is_pilot = is_small[times % period] & (is_small.mean() < _MOST_PILOTS)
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


def _is_silence(points: np.ndarray) -> np.ndarray:
    """The rows of zeros, if they come only in runs and other points do not."""
    is_new = np.r_[False, (points[1:] != points[:-1]).any(1), False]
    is_alone, is_zero = is_new[1:] & is_new[:-1], ~points.any(1)
    are_gaps = not is_alone[is_zero].any() and is_alone.sum() > 0.1 * np.sum(~is_zero)
    return np.logical_and(is_zero, are_gaps)


def _numbered(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different points, in units of the largest, and the number of each in the series."""
    rounded = (points / np.abs(points).max(initial=1e-30)).round(4)
    return (distinct := np.unique(rounded)), np.searchsorted(distinct, rounded)


def between_data(series: np.ndarray) -> np.ndarray:
    """Which of a series are pilots by their points alone, wherever in x they are.

    The candidates are each point with its mirror images, and the points of unusual frequency.
    """
    points, numbers = _numbered(series)
    counts, places = np.bincount(numbers), np.c_[points.real, points.imag]
    is_one_alphabet = 4 < len(points) < 16 and counts.var() < 4 * counts.mean()  # such as PAM-5
    if is_one_alphabet or not 4 < len(points) < 2 * MOST_POINTS:
        return np.zeros(len(series), bool)
    images = np.unique(np.sort(np.abs(places)), axis=0, return_inverse=True)[1].ravel()
    ranks = np.abs(np.log(counts / np.median(counts[numbers]))).argsort().argsort()
    unusual = (ranks >= size for size in _SIZES)
    choices = [is_pilot for is_pilot in unusual if counts @ is_pilot < _MOST_PILOTS * len(series)]
    choices += [images == image for image in range(-1, images.max() + 1)]  # at first, no point
    best = max(choices, key=lambda choice: (_evenness(places, counts, choice), -counts @ choice))
    return best[numbers] & (counts @ best < _MOST_PILOTS * len(series))


def _evenness(places: np.ndarray, counts: np.ndarray, is_pilot: np.ndarray) -> float:
    """How evenly the other points are spaced, up to 1. It is 0 if these cannot be pilots.

    Pilots leave 2^m points and lie between them, unlike the outer points of a shaped constellation.
    """
    if not is_pilot.any() or len(data := counts[~is_pilot]) not in _SIZES:
        return 0
    tree = KDTree(places[~is_pilot])
    gaps, (distances, nearest) = tree.query(tree.data, [2])[0], tree.query(places)
    # Pre-distortion takes its symbols from the nearest points, which are then too rare.
    is_predistortion = data.var() > 4 * (np.bincount(nearest, counts).var() + data.mean())
    is_between = distances.max() < 0.95 * gaps.min() and not is_predistortion
    return is_between * round(gaps.min() / gaps.max(), 2)


def in_headers(points: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """Which of a series of points, each on that carrier, lie in runs that are unlike data.

    Data points turn up all along x, and the rare ones of a shaped constellation come alone.
    """
    distinct, values = _numbered(points)
    counts = np.bincount(values)
    # How often a carrier's points usually come. With bit loading that differs between carriers.
    usual = means_by(values, means_by(carriers, counts[values])[carriers])
    is_local = (coverage(values, np.maximum(counts, usual)) < 0.5)[values]
    is_dense = uniform_filter1d(1.0 * is_local, 2 * FEWEST_PILOTS - 1, mode="constant") > 0.5
    # A header's points are found nowhere else. It may have some of the data's between them.
    runs = binary_closing(np.pad(is_local, 8), np.ones(9))[8:-8]
    in_runs = binary_propagation(is_dense & runs, mask=runs)
    is_foreign = (np.bincount(values, in_runs) > 0.9 * counts)[values]
    is_foreign &= is_foreign.sum() >= FEWEST_PILOTS
    is_header = binary_propagation(is_foreign, mask=in_runs)
    is_header[~is_header] = _of_one_size(distinct, values[~is_header], carriers[~is_header])
    return is_header & (is_header.sum() < _MOST_PILOTS * len(points))


def _of_one_size(points: np.ndarray, numbers: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """Which of the numbered points lie in long runs of one size, as NRZ makes in PAM-4."""
    if not len(numbers):
        return np.zeros(0, bool)
    centre = points[np.bincount(numbers).nonzero()].mean()
    sizes = (100 * np.abs(points - centre)).round().astype(int)[numbers]
    pairs = carriers * (sizes.max() + 1) + sizes
    shares = np.bincount(pairs)[pairs] / np.bincount(carriers)[carriers]
    runs = np.r_[0, np.diff(sizes) != 0].cumsum()
    # Data make such a run once in 1e9 symbols. One point that repeats is idle fill, or a pattern.
    nats = np.bincount(runs, -np.log(shares))
    return ((nats > 21) & (means_by(runs, numbers != np.roll(numbers, 1)) > 0.3))[runs]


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
