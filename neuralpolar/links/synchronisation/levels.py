"""What the power of received samples shows without x: their band, and the steps of their gain."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import welch

from neuralpolar.links.synchronisation.series import Series, Steps

# A step in the log of the power must be this large, and this many standard errors.
_LEAST_STEP, _SURE, _MOST_STEPS = 0.15, 7.0, 64
_BLOCK_SYMBOLS, _STEADY = 32, 32


def occupied_band(series: Series) -> tuple[float, float] | None:
    """The centre and the width, in cycles a sample, of a band that stands above the rest."""
    if len(rows := series.excerpt()[:, 0]) < 2048:
        return None
    size = min(8192, 1 << (len(rows) // 64).bit_length() - 1)
    spectrum = welch(rows / (np.abs(rows).max() + 1e-300), nperseg=size, return_onesided=False)[1]
    spectrum = median_filter(spectrum, max(3, size // 512 | 1), mode="wrap")  # without spurs
    spectrum = spectrum if series.is_complex else spectrum[: size // 2 + 1]
    floor = np.quantile(spectrum, 0.1)
    excess = spectrum - floor
    level = (excess**2).sum() / (excess.sum() + 1e-300)
    if not level > 0.7 * floor:
        return None
    bins = np.flatnonzero(excess > level / 4)
    if series.is_complex:  # the band may wrap around
        bins = np.roll(bins, -1 - np.diff(bins, append=bins[0] + size).argmax())
        bins = bins[0] + (bins - bins[0]) % size
    low, high = np.quantile(bins, [0.02, 0.98]) / size
    return float(((low + high) / 2 + 0.5) % 1 - 0.5), float(high - low + 1 / size)


def gain_steps(series: Series, period: float, start: int, stop: int) -> Steps:
    """The steps of the power between those samples.

    A stretch that does not look like the rest is a dropout, a burst of noise or idle fill. It tells
    nothing of the gain, and takes the factor of the one before.
    """
    size = round(_BLOCK_SYMBOLS * period)
    starts = np.arange(max(0, start), min(stop, len(series)) - size, size)
    if len(starts) < 32:
        return np.zeros(0, int), np.ones(1)
    pieces, bias = [], series.bias()
    for group in np.array_split(starts, -(-len(starts) * size // 2**20)):
        rows = (series.raw(group[0], group[-1] + size) - bias)[:, 0].reshape(-1, size)
        powers = np.abs(rows) ** 2
        alike = (rows[:, 1:] * rows[:, :-1].conj()).mean(1)
        pieces.append(np.stack([powers.mean(1), (powers**2).mean(1), alike, rows.mean(1)], 1))
    moments = np.concatenate(pieces)
    logs = np.log(moments[:, 0].real + 1e-6 * moments[:, 0].real.mean() + 1e-300)
    edges = _changes(logs)
    means = np.array([stretch.mean(0) for stretch in np.split(moments, edges)])
    powers = means[:, 0].real + 1e-150
    kurtosis = means[:, 1].real / powers**2 / (3 - series.is_complex) - 1
    looks = np.stack([kurtosis, np.abs(means[:, 2]) / powers], 1)
    counts = np.diff([0, *edges, len(logs)])
    usual = int((counts * (np.abs(means[:, 3]) ** 2 < powers / 2)).argmax())
    is_signal = np.linalg.norm(looks - looks[usual], axis=1) < np.linalg.norm(looks, axis=1)
    is_signal &= np.abs(looks - looks[usual]).max(1) < 0.08 + 3 / np.sqrt(_BLOCK_SYMBOLS * counts)
    is_signal[usual], numbers = True, np.arange(len(powers))
    taken = np.maximum.accumulate(np.where(is_signal, numbers, is_signal.argmax()))
    factors = np.sqrt(powers[usual] / powers[taken])
    places = []
    for near, (before, after) in zip(starts[edges], pairwise(powers), strict=True):
        around = (np.abs(series.raw(near - 3 * size, near + 3 * size) - bias) ** 2)[:, 0]
        odds = np.log(after / before) + around * (1 / after - 1 / before)
        places.append(near - 3 * size + np.r_[0, odds.cumsum()].argmax())  # the likeliest sample
    return np.maximum.accumulate(np.array(places, int)), factors


def symbol_levels(powers: np.ndarray, floor: float) -> np.ndarray:
    """For each OFDM symbol, the gain that sudden steps in these powers have added up to.

    A step must stand out from a steady slope, as a fade does not. A fall below `floor` is none.
    """
    logs, steps = np.log(powers + 1e-30), np.zeros(len(powers))
    for edge in _changes(logs) if len(logs) > 2 * _STEADY else ():
        near = np.arange(max(-edge, -_STEADY), min(len(logs) - edge, _STEADY))
        near = near[(near < -1) | (near > 0)]  # a symbol at the edge may have both gains
        terms, values = np.c_[near > 0, np.vander(near, 2)], logs[edge + near]
        solver, after = np.linalg.pinv(terms), near > 0
        step, scatter = solver[0] @ values, max(values[after].std(), values[~after].std())
        is_sudden = abs(step) > _SURE * scatter * np.linalg.norm(solver[0])
        is_flat = scatter < np.abs(np.diff(values)).mean() * 1.3  # for white noise, 0.89 times
        if is_sudden and is_flat and values.min() > np.log(floor):
            steps[edge] = values[after].mean() - values[~after].mean()
    return np.exp(steps.cumsum() / 2)


def _changes(values: np.ndarray) -> list[int]:
    """Where the mean steps. Binary segmentation, within windows so that a short stretch shows."""
    spread = np.median(np.abs(np.diff(values))) / 0.954 + 1e-3
    edges, waiting = list[int](), [(0, len(values))]
    while waiting and len(edges) < _MOST_STEPS:
        low, high = waiting.pop()
        sums, best = np.r_[0, values[low:high].cumsum()], (_SURE, 0)
        places = np.arange(4, high - low - 3)
        for reach in (8, 32, 128)[: 3 * bool(len(places))]:
            before, after = np.minimum(places, reach), np.minimum(high - low - places, reach)
            steps = (sums[places + after] - sums[places]) / after
            steps = np.abs(steps - (sums[places] - sums[places - before]) / before)
            scores = steps * (steps > _LEAST_STEP) / (spread * np.sqrt(1 / before + 1 / after))
            best = max(best, (float(scores.max()), low + int(places[scores.argmax()])))
        if best[1]:
            edges.append(best[1])
            waiting += [(low, best[1]), (best[1], high)]
    return sorted(edges)
