"""The forms in which a recording is tried: mixed down, levelled, or with each burst on its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuralpolar.links.constellations import Labelling
from neuralpolar.links.synchronisation.conditioning import gain_steps, occupied_band
from neuralpolar.links.synchronisation.fitting import Hints, Location, locate, synchronise
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.links.synchronisation.tracker import Trace

_ANCHOR = 128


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
    if (
        location and series.shift and location.hit.lock.period < 1.3
    ):  # the spectrum only seemed offset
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
    """Synchronise a recording as it is, with its gain levelled, and with each burst found anew."""

    def attempt(series: Series, location: Location) -> Attempt:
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
    return best
