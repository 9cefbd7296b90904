"""The forms in which a recording is tried: mixed down, levelled, or with each burst on its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from neuralpolar.links.constellations import Labelling
from neuralpolar.links.synchronisation.conditioning import gain_steps, occupied_band
from neuralpolar.links.synchronisation.fitting import Found, Given, locate, synchronised
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.links.synchronisation.tracker import Trace

_ANCHOR = 128


def candidates(plain: Series, sent: Labelling, given: Given) -> list[Series]:
    """As recorded, and mixed down if the band is not around zero. The likelier first."""
    if given.samples_per_symbol == 1 or not (band := occupied_band(plain)):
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
    sent: Labelling, series: Series, given: Given, is_thorough: bool
) -> tuple[Series, Found] | None:
    """A band's centre is only near its carrier, so the series is mixed down again by the rest."""
    found = locate(sent, series, given, is_thorough)
    if found and series.shift and found.hit.lock.period < 1.3:  # the spectrum only seemed offset
        return None
    if found and series.shift and given.carrier is None:
        lock = found.hit.lock
        exact = Series(series.array, series.shift + lock.frequency / (2 * np.pi * lock.period))
        if again := locate(sent, exact, replace(given, samples_per_symbol=lock.period), False):
            return exact, again
    return (series, found) if found else None


def best_followed(
    sent: Labelling, plain: Series, first: Found, given: Given
) -> tuple[tuple[FrontEnd, Trace] | None, Series, Found]:
    """Where x is not followed, it tries levelling the gain and finding each burst anew."""

    def trial(series: Series, found: Found) -> tuple[Any, ...]:
        result = synchronised(sent, series, found, given)
        if not result:
            return 0.0, 0.0, None, series, found
        is_training = found.pattern.is_in("training", result[1].numbers)
        share = float(result[1].is_followed[is_training].mean()) if is_training.any() else 0.0
        return share * np.log1p(1 / result[0].noise).mean(), share, result, series, found

    best, lock, pattern = (
        trial(plain, first),
        first.hit.lock,
        first.pattern,
    )
    span = (round(replace(lock).move(own).time) for own in (pattern.first, pattern.stop))
    start, stop = (0, len(plain)) if pattern.burst else span
    steps = gain_steps(plain, lock.period, start, stop)
    if (steps[1] != 1).any():
        other = trial(Series(plain.array, plain.shift, steps), first)
        best = other if other[0] > 0.99 * best[0] else best
    if pattern.burst >= 128 and not pattern.anchor and best[1] < 0.9:
        anchored = replace(pattern, anchor=min(_ANCHOR, pattern.burst // 4))
        other = trial(best[3], replace(first, pattern=anchored))
        best = other if other[0] > 1.1 * best[0] else best
    return best[2], best[3], best[4]
