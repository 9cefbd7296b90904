"""Following a recording from end to end.

x steers that in the training part alone. Elsewhere it only tells where the lock is lost, and finds
it again, as a link's pilots would.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from neuralpolar.links.pattern import Pattern
from neuralpolar.links.synchronisation.front_end import (
    BLOCK,
    FrontEnd,
    Lock,
    Tracks,
    advance,
    agrees,
    equalised,
    mixing_of,
    regained,
    settle_briefly,
)
from neuralpolar.links.synchronisation.series import Series

_FARTHEST_JUMP = 2**17
# A block agrees with x although so many symbols at one end lie beyond a slip.
_MARGIN = 5 * BLOCK // 8


@dataclass(frozen=True)
class Trace:
    """The tracks of the symbols from number `first` on, and which of them were followed."""

    first: int
    tracks: Tracks
    is_followed: np.ndarray
    period: float
    burst: int = 0

    @property
    def numbers(self) -> np.ndarray:
        return self.first + np.arange(len(self.tracks))

    def slope(self, track: np.ndarray) -> float:
        """A track's change from symbol to symbol, whatever jumps it makes here and there."""
        span = max(1, min(len(track) // 8, BLOCK // 2, self.burst // 2 or BLOCK))
        is_usable = self.is_followed[span:] & self.is_followed[:-span]
        if self.burst:  # each may have a time and a phase of its own
            is_usable &= self.numbers[span:] % self.burst >= span
        steps = (track[span:] - track[:-span])[is_usable][:: max(1, len(track) // 2**16)] / span
        if not len(steps):
            return 0.0
        strays = np.abs(steps - np.median(steps))
        return float(steps[strays <= 4 * np.quantile(strays, 0.75)].mean())


class Tracker:
    """One pass over the symbols from `first` to `stop`.

    Args:
        is_aided: Whether x takes the place of decisions in the training part. That serves to fit
            the front end. Without it, that part comes out just as the others do.
    """

    def __init__(
        self,
        front: FrontEnd,
        series: Series,
        pattern: Pattern,
        first: int,
        stop: int,
        is_aided: bool,
    ) -> None:
        self.front, self.series, self.pattern, self.is_aided = front, series, pattern, is_aided
        self.first, self.stop, self.preamble = first, stop, pattern.preamble
        self.is_followed, self.is_astray = np.zeros((2, stop - first), bool)

    def run(self, start: Lock) -> Trace:
        lock = replace(start)
        self.tracks = lock.tracks(self.stop - self.first, self.first - lock.k)
        self.tracks.z = np.zeros((len(self.tracks), len(self.front.points)), np.complex64)
        if self.front.follows_mixing:
            self.tracks.mixings = np.tile(mixing_of(self.front, lock), (len(self.tracks), 1, 1))
        is_inside = self._follow_bursts(lock) if self.pattern.anchor else self._follow(lock)
        self._keep_quiet(is_inside)
        is_followed = self.is_followed & is_inside & ~maximum_filter1d(self.is_astray, 2 * _MARGIN)
        return Trace(self.first, self.tracks, is_followed, self.period, self.pattern.burst)

    def _follow(self, lock: Lock) -> np.ndarray:
        """Follow the symbols in their order. Return which of them lie within the recording."""
        failures, held = 0, lock.k
        if burst := self.pattern.burst:
            lag = lock.time - lock.k % burst * lock.period - lock.k // burst * self.pattern.row
            lock.move(self.first - self.first % -burst)
        else:
            self._back(lock, self.first)
        while lock.k < self.stop and (burst or lock.time < len(self.series)):
            if burst and lock.k % burst == 0:
                self._start_burst(lock, lock.k // burst * self.pattern.row + lag)
            count = min(BLOCK, self.stop - lock.k, burst - lock.k % burst if burst else BLOCK)
            failures = 0 if self._step(lock, count, 1) else failures + 1
            held = lock.k if self.is_followed[lock.k - 1 - self.first] else held
            is_due = failures and (failures % 16 == 0 or failures & (failures - 1) == 0)
            if is_due and not burst and (relocked := self._regain(lock, held)):
                self.is_followed[relocked.k - self.first :] = False
                self.is_astray[max(held, relocked.k - BLOCK) - self.first :] = False
                self._back(
                    relocked, max(self.first, min(held, relocked.k) if failures > 1 else held)
                )
                self.is_astray[min(held, relocked.k) - self.first] = True
                lock, failures = relocked, 0
            elif lock.k == self.stop > held + 2 * BLOCK and not (burst or self.is_aided):
                lock.k = held + BLOCK  # x may go on after a long gap
        times = self.tracks.times
        is_inside = (times > -0.5) & (times + lock.period < len(self.series) + 0.5)
        self.period = lock.period
        return is_inside

    def _follow_bursts(self, lock: Lock) -> np.ndarray:
        """As `_follow`, but find each burst by its anchor, and go from there to both ends."""
        pattern, front = self.pattern, self.front
        size, row, streams = pattern.burst, pattern.row, np.arange(len(front.points))
        for number in range(-(-self.first // size), -(-self.stop // size)):
            if (middle := number * size + size // 2) >= self.stop:
                break
            known = front.points[streams, pattern.labels[middle : middle + pattern.anchor]]
            start = replace(lock, k=middle, time=number * row)
            if match := regained(front, self.series, start, known[None], round(row / lock.period)):
                lock = match[1]
                self._back(lock, number * size)
                while (count := min(BLOCK, min(self.stop, (number + 1) * size) - lock.k)) > 0:
                    self._step(lock, count, 1)
        within = self.tracks.times - (self.first + np.arange(len(self.tracks))) // size * row
        is_inside = (within > -0.5) & (within + lock.period < row + 0.5)
        self.period = lock.period
        return is_inside

    def _keep_quiet(self, is_inside: np.ndarray) -> None:
        """Unmark the fades that hold x all the same: runs of one symbol, and a signal's ends."""
        if self.is_aided:  # while the front end is rough, a lost signal may look like that too
            return
        front, tracks = self.front, self.tracks
        edges = np.flatnonzero(np.diff(tracks.is_faded & is_inside, prepend=0, append=0))
        for start, stop in edges.reshape(-1, 2):
            sent = self.pattern.sent(front.points, self.first + start, stop - start)
            errors, powers = (np.abs(z) ** 2 for z in (tracks.z[start:stop] - sent, sent))
            is_end = not (start and stop < len(tracks) and is_inside[[start - 1, stop]].all())
            is_clean = errors.mean() < min(powers.mean() / 2, 2.5 * front.noise.mean() + 0.05)
            if is_clean or (is_end and agrees(front, tracks.z[start:stop], sent)):
                self.is_followed[start:stop], tracks.is_faded[start:stop] = True, False

    def _step(self, lock: Lock, count: int, way: int) -> bool:
        """Follow one block forwards or backwards. Return whether it agrees with what is known."""
        start = lock.k - count * (way < 0)
        sent = self.pattern.sent(self.front.points, start, count)
        rows = slice(start - self.first, start - self.first + count)
        guide = np.full_like(sent, np.nan)
        if self.is_aided:
            guide = self.pattern.known(self.front.points, start, count)
        self.tracks[rows] = tracks = advance(self.front, self.series, lock, guide, way)
        is_heard = ~tracks.is_faded
        is_right = agrees(self.front, tracks.z[is_heard], sent[is_heard])
        self.is_followed[rows] = is_heard & is_right
        self.is_astray[rows] = is_heard & (not is_right and not self.pattern.burst)
        return is_right

    def _back(self, start: Lock, first: int) -> None:
        lock = replace(start)
        while lock.k > first and lock.time > 0:
            self._step(lock, min(BLOCK, lock.k - first), -1)

    def _start_burst(self, lock: Lock, time: float) -> None:
        lock.time, points = time, self.front.points
        known = points[np.arange(len(points)), self.preamble]
        head = self.pattern.known(points, lock.k, min(64, self.pattern.burst))
        known = head if self.is_aided and not np.isnan(head).any() else known
        if len(known):
            slack = self.pattern.row / lock.period - self.pattern.burst
            settle_briefly(self.front, self.series, lock, known, 1 + max(0, round(slack)))

    def _regain(self, lock: Lock, held: int) -> Lock | None:
        """Regain the lock, last `held` at that symbol, after a gap, lost samples or a slip."""
        first, size = max(self.first, held - 4 * BLOCK), BLOCK // 2
        count = min(_FARTHEST_JUMP, len(self.pattern.labels), self.stop - first) // size
        blocks = self.pattern.sent(self.front.points, first, count * size)
        blocks = blocks.reshape(count, size, len(self.front.points))
        match = count and regained(self.front, self.series, lock, blocks, size)
        return replace(match[1], k=first + size * match[0]) if match else None


def agreement(
    front: FrontEnd, series: Series, pattern: Pattern, lock: Lock, count: int
) -> np.ndarray:
    """Which of the `count` symbols from the lock on agree with x, if nothing is followed."""
    is_astray = np.zeros(count, bool)
    for first in range(0, count, BLOCK):
        z = equalised(front, series, lock, size := min(BLOCK, count - first), first)[:, 1].sum(0)
        is_right = agrees(front, z, pattern.sent(front.points, lock.k + first, size))
        is_astray[first : first + size] = not is_right
    return ~maximum_filter1d(is_astray, 2 * _MARGIN)
