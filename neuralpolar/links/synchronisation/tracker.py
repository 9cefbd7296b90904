"""Following a recording from end to end.

x steers that in the training part alone. Elsewhere it only tells where the lock is lost, and finds
it again, as a link's pilots would.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from neuralpolar.links.pattern import Pattern
from neuralpolar.links.synchronisation.front_end import BLOCK, FrontEnd, Lock, Tracks

_FARTHEST_JUMP = 2**17
# A block agrees with x although so many symbols at one end lie beyond a slip.
_MARGIN = 5 * BLOCK // 8


@dataclass(frozen=True)
class Trace:
    """The tracks of the symbols from number `first` on, which were followed, and the last lock."""

    first: int
    tracks: Tracks
    is_followed: np.ndarray
    lock: Lock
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


@dataclass
class Tracker:
    """One pass over the symbols from `first` to `stop`.

    Args:
        is_aided: Whether x takes the place of decisions in the training part. That serves to fit
            the front end. Without it, that part comes out just as the others do.
    """

    front: FrontEnd
    pattern: Pattern
    first: int
    stop: int
    is_aided: bool = False

    def run(self, start: Lock) -> Trace:
        pattern, count = self.pattern, self.stop - self.first
        self.is_followed, self.is_astray = np.zeros((2, count), bool)
        self.tracks = self.front.steady(start, count, self.first - start.k)
        lock = (self._follow_bursts if pattern.burst else self._follow)(replace(start))
        times, end = self.tracks.times, len(lock.series)
        if pattern.anchor:  # a burst must lie within its own row
            rows = np.arange(self.first, self.stop) // pattern.burst
            times, end = times - rows * pattern.row, pattern.row
        self._keep_quiet(is_inside := (times > -0.5) & (times + lock.period < end + 0.5))
        is_followed = self.is_followed & is_inside & ~maximum_filter1d(self.is_astray, 2 * _MARGIN)
        return Trace(self.first, self.tracks, is_followed, lock, pattern.burst)

    def _follow(self, lock: Lock) -> Lock:
        """Follow the symbols in their order, and regain the lock wherever it is lost."""
        failures, held = 0, lock.k
        self._back(lock, self.first)
        while lock.k < self.stop and lock.time < len(lock.series):
            failures = 0 if self._step(lock, min(BLOCK, self.stop - lock.k), 1) else failures + 1
            held = lock.k if self.is_followed[lock.k - 1 - self.first] else held
            is_due = failures and (failures % 16 == 0 or failures.bit_count() == 1)
            if is_due and (relocked := self._regain(lock, held)):
                lock, lost = relocked, min(held, relocked.k)
                self.is_followed[lock.k - self.first :] = False
                self.is_astray[max(held, lock.k - BLOCK) - self.first :] = False
                self._back(lock, max(self.first, lost if failures > 1 else held))
                self.is_astray[lost - self.first], failures = True, 0
            elif lock.k == self.stop > held + 2 * BLOCK and not self.is_aided:
                lock.k = held + BLOCK  # x may go on after a long gap
        return lock

    def _follow_bursts(self, lock: Lock) -> Lock:
        """Find each burst by its anchor, or else where the lock's own starts in its row."""
        size, row, anchor = self.pattern.burst, self.pattern.row, self.pattern.anchor
        lag = lock.time - lock.k % size * lock.period - lock.k // size * row
        for first in range(self.first - self.first % -size, self.stop, size):
            start = first // size * row
            if not anchor:
                self._start_burst(lock.move(first), start + lag)
            else:
                middle = replace(lock, k=first + size // 2, time=start)
                known = self.pattern.points(self.front, middle.k, anchor)[None]
                match = self.front.regained(middle, known, round(row / lock.period))
                if not match or middle.k >= self.stop:
                    continue
                self._back(lock := match[1], first)
            while (count := min(BLOCK, min(self.stop, first + size) - lock.k)) > 0:
                self._step(lock, count, 1)
        return lock

    def _keep_quiet(self, is_inside: np.ndarray) -> None:
        """Unmark the fades that hold x all the same: runs of one symbol, and a signal's ends."""
        if self.is_aided:  # while the front end is rough, a lost signal may look like that too
            return
        front, tracks = self.front, self.tracks
        edges = np.flatnonzero(np.diff(tracks.is_faded & is_inside, prepend=0, append=0))
        for start, stop in edges.reshape(-1, 2):
            sent = self.pattern.points(front, self.first + start, stop - start)
            errors, powers = (np.abs(z) ** 2 for z in (tracks.z[start:stop] - sent, sent))
            is_end = not (start and stop < len(tracks) and is_inside[[start - 1, stop]].all())
            is_clean = errors.mean() < min(powers.mean() / 2, 2.5 * front.noise.mean() + 0.05)
            if is_clean or (is_end and front.agrees(tracks.z[start:stop], sent)):
                self.is_followed[start:stop], tracks.is_faded[start:stop] = True, False

    def _step(self, lock: Lock, count: int, way: int) -> bool:
        """Follow one block forwards or backwards. Return whether it agrees with what is known."""
        start = lock.k - count * (way < 0)
        sent = self.pattern.points(self.front, start, count)
        guide = self.pattern.known(self.front, start, count) if self.is_aided else sent * np.nan
        rows = slice(start - self.first, start - self.first + count)
        self.tracks[rows] = tracks = self.front.advance(lock, guide, way)
        is_heard = ~tracks.is_faded
        is_right = self.front.agrees(tracks.z[is_heard], sent[is_heard])
        self.is_followed[rows] = is_heard & is_right
        self.is_astray[rows] = is_heard & (not is_right and not self.pattern.burst)
        return is_right

    def _back(self, start: Lock, first: int) -> None:
        lock = replace(start)
        while lock.k > first and lock.time > 0:
            self._step(lock, min(BLOCK, lock.k - first), -1)

    def _start_burst(self, lock: Lock, time: float) -> None:
        lock.time, known = time, self.front.points_of(self.pattern.preamble)
        head = self.pattern.known(self.front, lock.k, min(64, self.pattern.burst))
        if len(known := head if self.is_aided and not np.isnan(head).any() else known):
            slack = self.pattern.row / lock.period - self.pattern.burst
            self.front.settles_on_pilot(lock, known, 1 + max(0, round(slack)))

    def _regain(self, lock: Lock, held: int) -> Lock | None:
        """Regain the lock, last `held` at that symbol, after a gap, lost samples or a slip."""
        first, size = max(self.first, held - 4 * BLOCK), BLOCK // 2
        count = min(_FARTHEST_JUMP, len(self.pattern.labels), self.stop - first) // size
        sent = self.pattern.points(self.front, first, count * size)
        match = count and self.front.regained(lock, sent.reshape(count, size, -1), size)
        return replace(match[1], k=first + size * match[0]) if match else None


def agreement(front: FrontEnd, pattern: Pattern, lock: Lock, count: int) -> np.ndarray:
    """Which of the `count` symbols from the lock on agree with x, if nothing is followed."""
    is_astray = np.zeros(count, bool)
    for first in range(0, count, BLOCK):
        z = front.equalised(lock, size := min(BLOCK, count - first), first)[:, 1].sum(0)
        is_right = front.agrees(z, pattern.points(front, lock.k + first, size))
        is_astray[first : first + size] = not is_right
    return ~maximum_filter1d(is_astray, 2 * _MARGIN)
