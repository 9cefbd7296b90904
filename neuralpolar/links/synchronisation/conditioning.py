"""The forms in which a recording is tried: mixed down, levelled, or with each burst on its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuralpolar.links.constellations import Labelling
from neuralpolar.links.synchronisation.fitting import Hints, Location, locate, synchronise
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.links.synchronisation.series import Series, occupied_band
from neuralpolar.links.synchronisation.tracker import Trace

# A step in the log of the power must be this large, and this many standard errors.
_LEAST_STEP, _SURE, _MOST_STEPS = 0.15, 7.0, 64
_ANCHOR, _BLOCK_SYMBOLS = 128, 32


def gain_steps(
    series: Series, period: float, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where the power steps between those samples, and the factor that levels each stretch.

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
        rows = rows.astype(complex)
        powers = np.abs(rows) ** 2
        alike = (rows[:, 1:] * rows[:, :-1].conj()).mean(1)
        pieces.append(np.stack([powers.mean(1), (powers**2).mean(1), alike, rows.mean(1)], 1))
    moments = np.concatenate(pieces)
    logs = np.log(moments[:, 0].real + 1e-6 * moments[:, 0].real.mean() + 1e-300)
    edges = _changes(logs, np.median(np.abs(np.diff(logs))) / 0.954 + 1e-3)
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
    nears = starts[edges]
    places = [_exact(series, bias, near, size, *powers[i : i + 2]) for i, near in enumerate(nears)]
    return np.maximum.accumulate(np.array(places, int)), factors


def _changes(values: np.ndarray, spread: float) -> list[int]:
    """Binary segmentation, within windows so that a short stretch shows too."""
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


def _exact(
    series: Series, bias: np.ndarray, near: int, size: int, before: float, after: float
) -> int:
    """The likeliest sample for the step."""
    powers = (np.abs(series.raw(near - 3 * size, near + 3 * size) - bias) ** 2)[:, 0]
    odds = np.log(after / before) + powers * (1 / after - 1 / before)
    return near - 3 * size + int(np.r_[0, odds.cumsum()].argmax())


def candidates(plain: Series, sent: Labelling, hints: Hints) -> list[Series]:
    """The series as recorded, and mixed down if its band is off zero. The likelier comes first."""
    if hints.samples_per_symbol == 1 or not (band := occupied_band(plain)):
        return [plain]
    (centre, width), alphabet = band, sent.alphabet
    if plain.is_complex:
        is_offset = is_likely = abs(centre) > 0.15 * width and width < 0.8
    else:
        is_likely = bool(np.imag(alphabet).any()) or centre > 0.65 * width
        is_offset = is_likely or centre > 0.55 * width
    if not is_offset:
        return [plain]
    return [Series(plain.array, centre), plain][:: 1 if is_likely else -1]


def located(
    sent: Labelling, series: Series, hints: Hints, is_thorough: bool
) -> tuple[Series, Location] | None:
    """Locate x, and mix the series down again by what its band's centre missed of the carrier."""
    location = locate(sent, series, hints, is_thorough)
    if location and series.shift and location.hit.lock.period < 1.3:  # it only seemed offset
        return None
    if location and series.shift and hints.carrier is None:
        lock = location.hit.lock
        exact = Series(series.array, series.shift + lock.frequency / (2 * np.pi * lock.period))
        if again := locate(sent, exact, replace(hints, samples_per_symbol=lock.period), False):
            return exact, again
    return (series, location) if location else None


class Attempt(NamedTuple):
    """One form of a recording, and the front end and the trace that it gave, if any."""

    series: Series
    location: Location
    result: tuple[FrontEnd, Trace] | None
    followed: float = 0.0
    score: float = 0.0


def best_attempt(sent: Labelling, plain: Series, first: Location, hints: Hints) -> Attempt:
    """Synchronise a recording as it is, levelled, with each burst found anew, and unmixed."""

    def attempt(series: Series, location: Location, hints: Hints = hints) -> Attempt:
        if not (result := synchronise(sent, series, location, hints)):
            return Attempt(series, location, None)
        is_training = location.pattern.is_in("training", result[1].numbers)
        share = float(result[1].is_followed[is_training].mean()) if is_training.any() else 0.0
        score = share * np.log1p(1 / result[0].noise).mean()
        return Attempt(series, location, result, share, score)

    best, lock, pattern = attempt(plain, first), first.hit.lock, first.pattern
    span = (round(replace(lock).move(end).time) for end in (pattern.first, pattern.stop))
    steps = gain_steps(plain, lock.period, *((0, len(plain)) if pattern.burst else span))
    if (steps[1] != 1).any():
        levelled = attempt(Series(plain.array, plain.shift, steps), first)
        best = levelled if levelled.score > 0.99 * best.score else best
    if pattern.burst >= 128 and not pattern.anchor and best.followed < 0.9:
        pattern = replace(pattern, anchor=min(_ANCHOR, pattern.burst // 4))
        anchored = attempt(best.series, replace(first, pattern=pattern))
        best = anchored if anchored.score > 1.1 * best.score else best
    if plain.is_complex and plain.columns == pattern.labels.shape[1] > 1 and not pattern.burst:
        unmixed = attempt(best.series, best.location, replace(hints, follows_mixing=True))
        best = unmixed if unmixed.score > 1.003 * best.score else best
    return best
