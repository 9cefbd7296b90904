"""Finding the frames in a raw recording, by its preamble and pilots. It reads a piece at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import logsumexp

from neuralpolar.checks import InputError
from neuralpolar.equalisers.linear import MOST_REACH
from neuralpolar.links.synchronisation.acquisition import STRETCH, Hit, Template, likely_periods
from neuralpolar.links.synchronisation.front_end import BLOCK, FrontEnd, Lock, Tracks
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.models.base import Model
from neuralpolar.readers.arrays import Array
from neuralpolar.tensors import as_tensor
from neuralpolar.transfer.preamble import (
    DATA,
    HEADER,
    PILOT,
    PREAMBLE,
    SEGMENT,
    START,
    Schedule,
    frames_in,
    place_of,
)

# The segments that a recorder may have dropped at once.
_FARTHEST_JUMP = 256
# A stretch has such odds for a dropout once in 1e9 symbols by chance.
_DROPOUT_NATS, _LEAST_SPREAD = 21.0, 0.004


class ChangedLinkError(InputError):
    """The preamble is there, but the model's front end does not bring it out."""

    hit: Hit


class FrameSearch:
    """Reads the frames of a single carrier, in order. The latest may be asked for again.

    A segment is the symbols from one pilot's end to the next one's. If that pilot is not where and
    as it should be, the segment is also followed backwards from where the pilot turns up.

    Attributes:
        count: The frames that were sent, or None if the header is damaged.
        excess: The preamble's error power, against that in training.
        hit: Where the preamble was found.
        doubtful: The segments at whose end the signal had to be found again.
        lost: Those among them that hold no signal.
        faded: The frames, among those that were read, in which the signal drops out.
    """

    def __init__(self, received: Array, model: Model, length: int) -> None:
        self.model, self.front = model, cast(FrontEnd, model.front_end)
        self.schedule = Schedule(self.front)
        self.symbols, columns = self.schedule.symbols_in(length), self.front.taps.shape[2]
        series = Series(received, self.front.shift)
        self.series = series = (series.in_pairs() or series) if columns == 2 else series
        if (series.columns, series.is_complex) != (columns, self.front.has_carrier):
            kind = "complex" if self.front.has_carrier else "real"
            raise InputError(
                f"it holds {received}, but the model was trained on {columns} column(s) of {kind} "
                "samples, with time running down the rows"
            )
        self.lock = lock = self._preamble()
        known = self.front.points_of(self.schedule.preamble())
        self.front.settle_mixing(lock, known[lock.k :])
        self._measure_clock(lock)
        unknown = np.full((HEADER, known.shape[1]), np.nan)
        first = self.front.steady(lock, lock.k, -lock.k)
        guide = np.concatenate([known[lock.k :], unknown])
        head = self.front.advance(lock, guide)
        errors = np.abs(head.z[:-HEADER] - known[len(first) :]) ** 2
        self.excess = float((errors.mean(0) / self.front.noise.clip(min=1e-3)).max())
        choices = self.front.points_of(self.schedule.header_choices())
        zero, one = np.abs(head.z[-HEADER:] - choices) ** 2
        self.count = frames_in(((zero - one) / self.front.noise).sum(1).clip(-20, 20))
        capacity = (len(series) - lock.time) / lock.period * DATA / SEGMENT
        self.frames = max(1, int(capacity / self.symbols)) if self.count is None else self.count
        self.last = (self.frames * self.symbols - 1) // DATA
        self._forwards = {-1: Tracks.joined([first, self._mark_dropouts(head)])}
        self._backwards: dict[int, Tracks] = {}
        self._next, self.has_ended = 0, False
        self.doubtful, self.lost, self.faded = set[int](), set[int](), set[int]()
        self._regained: tuple[int, Lock] | None = None

    def read(self, start: int, stop: int, backwards: bool = False) -> np.ndarray:
        """What the model takes for those frames, behind its equaliser if it has one."""
        places = place_of(np.arange(start * self.symbols, stop * self.symbols))
        reach = max(MOST_REACH, receiver.reach if (receiver := self.model.fitted_receiver) else 0)
        low, high = places[0] - reach, places[-1] + reach
        segments = range((low - START) // SEGMENT, (high - START) // SEGMENT + 1)
        while self._next <= segments[-1]:
            self._follow()
        for kept in self._forwards, self._backwards:
            for segment in [old for old in kept if old < segments[0]]:
                del kept[segment]
        chosen = self._forwards | (self._backwards if backwards else {})
        tracks = Tracks.joined([chosen[segment] for segment in segments])
        is_paired = self.front.has_carrier and not self.model.layout.is_complex
        y = self.front.rows(self.lock, tracks, is_paired)
        if receiver:
            y = receiver.of_series(as_tensor("y", y)).numpy()
        rows = y[chosen_rows := places - START - segments[0] * SEGMENT]
        is_faded = tracks.is_faded[chosen_rows].reshape(stop - start, -1).any(1)
        self.faded.update((start + np.flatnonzero(is_faded)).tolist())
        return rows.reshape(stop - start, self.symbols, *y.shape[1:])

    def touch(self, start: int, stop: int, chosen: set[int]) -> np.ndarray:
        """Whether each of those frames has symbols in one of the chosen segments."""
        segments = np.arange(start * self.symbols, stop * self.symbols) // DATA
        return np.isin(segments, list(chosen)).reshape(stop - start, -1).max(1)

    def _pilot(self, segment: int) -> np.ndarray:
        return self.front.points_of(self.schedule.pilot(segment))

    def _preamble(self) -> Lock:
        front, series = self.front, self.series
        known = self.front.points_of(self.schedule.preamble())
        template, onset = Template(known), series.span[0]
        series.centre()

        def trials() -> Iterator[tuple[float, float]]:
            times = np.arange(0, len(series), 0.75 * STRETCH * front.period).tolist()
            yield from ((time, front.period) for time in times)
            for period in likely_periods(series):  # another sample rate
                offsets = 0, -3 * BLOCK, -6 * BLOCK
                yield from ((max(0, onset + offset * period), period) for offset in offsets)

        error = None
        for start, period in trials():
            if hit := template.find(series, start, period):
                whole = template.find(series, max(0, hit.lock.move(0).time), period, PREAMBLE)
                self.hit, lock = whole or hit, replace((whole or hit).lock)
                lock.move(min(max(lock.k, 0), PREAMBLE - BLOCK))
                if front.is_match(front.settle(lock, known[lock.k :][:BLOCK], front.reach + 1)):
                    return lock
                if not error or self.hit.score > error.hit.score:
                    error = ChangedLinkError(
                        "it has a preamble, but neither the model nor a new receiver fits its link"
                    )
                    error.hit = self.hit
        raise error or InputError(
            "no preamble was found in it. It must be a recording of what encode preamble=true "
            "wrote, from its start"
        )

    def _measure_clock(self, lock: Lock) -> None:
        """By the first pilots, since decisions would fail before they had pulled it in."""
        origin = replace(lock).move(lock.k + BLOCK // 2)
        for segment, leeway in ((0, 2), (1, 0.3), (3, 0.3), (7, 0.3))[: 4 * (self.front.step - 1)]:
            expected = replace(origin).move(START + segment * SEGMENT + DATA)
            settled = self._settle(replace(expected), segment)
            if settled and abs(settled.time - expected.time) < leeway * origin.period:
                origin.period += (settled.time - expected.time) / (settled.k - origin.k)
                lock.time = replace(origin).move(lock.k).time
                lock.period = origin.period
                lock.blocks = 4

    def _advance(self, lock: Lock, way: int = 1) -> Tracks:
        unknown = np.full((SEGMENT, self.schedule.streams), np.nan)
        return self.front.advance(lock, unknown, way)

    def _follow(self) -> None:
        """Add the next segment's tracks."""
        segment, self._next = self._next, self._next + 1
        if not self._regained and not self.has_ended:
            before = replace(self.lock)
            tracks = self._advance(self.lock)
            self._forwards[segment] = self._mark_dropouts(tracks)
            if segment > self.last or self.front.agrees(tracks.z[DATA:], self._pilot(segment)):
                return
            self._regained = self._regain(before, segment)
            self.has_ended = not self._regained
        self.doubtful.add(segment)
        if self._regained and self._regained[0] == segment:
            self.lock, self._regained = self._regained[1].move(START + self._next * SEGMENT), None
            self._backwards[segment] = self._mark_dropouts(self._advance(replace(self.lock), -1))
            self._forwards.setdefault(segment, self._backwards[segment])
        if segment not in self._forwards:
            self.lost.add(segment)
            self._forwards[segment] = self.front.steady(self.lock, SEGMENT)
            self.lock.move(self.lock.k + SEGMENT)

    def _regain(self, before: Lock, first: int) -> tuple[int, Lock] | None:
        """The first pilot after a slip or a dropout, and a lock on its start."""
        if lock := self._settle(replace(before).move(before.k + DATA), first):
            return first, lock
        window = replace(before)
        while window.time < len(self.series):
            passed = (window.k - before.k) // SEGMENT
            # If the signal faded, time went on. If the recorder stalled or dropped, it did not.
            ahead = {*range(_FARTHEST_JUMP), *range(max(0, passed - 2), passed + 2)}
            segments = [first + step for step in sorted(ahead) if first + step <= self.last]
            pilots = np.stack([self._pilot(number) for number in segments])
            if match := self.front.regained(window, pilots, DATA):
                segment, lock = segments[match[0]], match[1]
                lock.k = place = START + segment * SEGMENT + DATA
                trial = replace(lock).move(place + PILOT)
                z = self._advance(trial).z[DATA:]
                if segment == self.last or self.front.agrees(z, self._pilot(segment + 1)):
                    return segment, lock
            window.move(window.k + DATA)
        return None

    def _settle(self, lock: Lock, segment: int) -> Lock | None:
        return lock if self.front.settles_on_pilot(lock, self._pilot(segment)) else None

    def _mark_dropouts(self, tracks: Tracks) -> Tracks:
        """Add the dropouts that are too short for the tracker to notice."""
        return replace(tracks, is_faded=tracks.is_faded | is_dropped(self.front, tracks.z))


def is_dropped(front: FrontEnd, z: np.ndarray) -> np.ndarray:
    """The symbols in a stretch that is far likelier to be noise alone than to hold the points."""
    spread = np.maximum(front.noise, _LEAST_SPREAD) * (1 if front.has_carrier else 2)
    distances = np.abs(z[..., None] - front.points) ** 2 / spread[:, None]
    heard = logsumexp(-distances, 2) - np.log(front.points.shape[1])
    # No single symbol may decide, since noise can have heavy tails.
    odds = (-(np.abs(z) ** 2) / spread - heard).sum(1).clip(-_DROPOUT_NATS / 4, _DROPOUT_NATS / 4)
    sums = np.r_[0, odds.cumsum()]
    # The odds of the best stretch that ends with each symbol, and of the best that starts with it.
    ending = sums[1:] - np.minimum.accumulate(sums)[:-1]
    starting = np.maximum.accumulate(sums[::-1])[::-1][1:] - sums[:-1]
    return (ending + starting - odds > _DROPOUT_NATS) & (ending > 0) & (starting > 0)
