"""Aligning y with x: through a front end if that helps, and otherwise as it was recorded."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

from neuralpolar.channels.sources import spans
from neuralpolar.checks import InputError, whole_number
from neuralpolar.equalisers.least_squares import knee_for
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.constellations import Labelling, gray_order
from neuralpolar.links.pairs import comes_with_gain, information
from neuralpolar.links.pattern import Pattern
from neuralpolar.links.synchronisation.attempts import best_followed, candidates, located
from neuralpolar.links.synchronisation.delays import are_dependent, find_delays
from neuralpolar.links.synchronisation.fitting import Found, Given, fitted, matched
from neuralpolar.links.synchronisation.front_end import FrontEnd, Lock, resampled
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.links.synchronisation.tracker import Trace
from neuralpolar.readers.arrays import Array

_FEWEST_SYMBOLS, _FEWEST_TO_REFUSE = 500, 2000
# Tracking must lower the equaliser's error by this share, or y is taken as it is.
_WORTHWHILE = 0.02
_LEAST_INFORMATION = 0.1
NO_SIGNAL = (
    "x and y have no common signal that can be found. Check the choice of variables and columns. "
    "The search also fails if the carrier is too far off for a signal that fills the band, or if "
    "there are more than 128 samples a symbol"
)


@dataclass
class Aligner:
    """`delay` and `group`, the bits per symbol, are None unless the user gave them."""

    sent: Labelling
    y: np.ndarray
    given: Given
    delay: int | None
    group: int | None

    def __post_init__(self) -> None:
        self.series, self.as_given = Series(Array.of(self.y)), self.sent
        self.found: Found | None = None
        self.are_pairs = False

    def best(self, track: bool | None) -> Aligned:
        """Arrays of one length stay as they are, unless that is clearly worse."""
        is_open = (
            track is None and self.delay is None and self.given.samples_per_symbol in (None, 1)
        )
        if not is_open or self.given.bursts or len(self.y) != len(self.sent.labels):
            return self._best(track)
        pattern = Pattern(self.sent.labels, self.given.split, 0, len(self.y))
        pairs = Aligned(self.sent, pattern, self.y, np.ones(len(self.y), bool), [0], period=1)
        if not comes_with_gain(pairs):
            try:
                found = self._best(track)
            except InputError:
                if information(pairs) < _LEAST_INFORMATION:
                    raise
            else:
                if not self._is_spoilt(found, pairs):
                    return found
        self.are_pairs = True
        return pairs

    def _is_spoilt(self, found: Aligned, pairs: Aligned) -> bool:
        """A pattern in x matches at many delays, and a y that spans decades seems to fade."""
        is_moved = found.delays[-1] != 0 or (
            found.reading["tracked"] and not np.iscomplexobj(self.y)
        )
        if not is_moved and (found.is_heard.all() or found.reading["tracked"]):
            return False
        if not is_moved and not (pairs.regularity.span or knee_for(torch.from_numpy(pairs.y))):
            return False
        return information(pairs) > max(_LEAST_INFORMATION, 0.98 * information(found))

    def _best(self, track: bool | None) -> Aligned:
        if track is False or not self.is_located():
            return self.plain(is_blind=track is not False)
        assert self.found
        result, self.series, self.found = best_followed(
            self.sent, self.series, self.found, self.given
        )
        if not result:
            return self.plain(is_blind=True)
        front, trace = result
        if self.sent.alphabet.size and not self.sent.is_shaped:
            orders = np.stack([*map(gray_order, front.points, front.alphabet)])
            points = np.take_along_axis(front.points, orders, 1)
            self._relabel(orders)
            shares = None if front.shares is None else np.take_along_axis(front.shares, orders, 1)
            front = replace(front, points=points, alphabet=self.sent.alphabet, shares=shares)
        return (None if track else self._untracked(front, trace)) or self._tracked(front, trace)

    def is_located(self) -> bool:
        return bool(self.found or self._locate())

    def match(self) -> tuple[int, float]:
        """How well x is found in y. One bit of a large group would match in any order."""
        return (
            (-self.sent.width, self.found.hit.score) if self._locate() and self.found else (-99, 0)
        )

    def through(self, front: FrontEnd, own: Aligned) -> Aligned:
        """As a model that was trained on another recording of the link expects it."""
        if self.are_pairs:
            return own
        if not self.is_located():
            return self.plain()
        assert self.found
        form = self.series.columns, self.found.pattern.labels.shape[1], 2**self.sent.width
        if form != (*front.taps.shape[2:], front.points.shape[1]):
            raise InputError(
                "the model was trained on a link with other columns or another constellation"
            )
        if self.sent.alphabet.shape == front.alphabet.shape != (0,) and not self.sent.is_shaped:
            ranks = np.argsort(np.argsort(front.alphabet.real))
            self._relabel(np.take_along_axis(np.argsort(self.sent.alphabet.real), ranks, 1))
        trace = matched(front, self.series, self.found)
        if not front.is_tracked and not own.reading["tracked"] and trace.is_followed.any():
            tracks = trace.tracks[trace.is_followed]
            lags = tracks.times - trace.numbers[trace.is_followed] * front.period
            changes = lags - own.delays[-1], tracks.gains * np.exp(1j * tracks.phases) - 1
            if max(np.median(np.abs(change)) for change in changes) < 0.05:
                labels = self.found.pattern.labels  # discrete outputs must stay as they are
                return replace(own, sent=self.sent, pattern=replace(own.pattern, labels=labels))
        return self._tracked(front, trace, is_own=False)

    def plain(self, is_blind: bool = False) -> Aligned:
        """At a whole number of samples a symbol, which the lengths tell unless it is given."""
        sent, y, samples = (
            self._grouped(self._likely_group()),
            self.y,
            self.given.samples_per_symbol,
        )
        count = len(sent.labels)
        if is_blind and samples and samples % 1:
            raise InputError(NO_SIGNAL)
        samples = whole_number("samples_per_symbol", samples or max(1, round(len(y) / count)), 1)
        delays = self._delays(sent, samples)
        if not delays and len(y) != count * samples:
            raise InputError(
                f"x has {count} rows and y has {len(y)}. {NO_SIGNAL}; to go on without it, give "
                "both one row a symbol, or set delay and samples_per_symbol"
            )
        if not delays and is_blind and count >= _FEWEST_TO_REFUSE:
            training = spans(self.given.split, count)["training"][1]
            if not are_dependent(sent.bits[:training], self._rows(0, training, samples)):
                raise InputError(f"{NO_SIGNAL}. To train on them all the same, set track=false")
        if not delays:
            warnings.warn(f"y follows x at no delay: {NO_SIGNAL}", stacklevel=4)
        lag = whole_number("delay", (delays := delays or [0])[-1], 1 - count * samples, len(y) - 1)
        first, stop = max(0, -(lag // samples)), min(count, (len(y) - lag) // samples)
        if stop <= first:
            raise InputError(f"delay={lag} leaves no whole symbol")
        pattern = Pattern(sent.labels, self.given.split, first, stop)
        rows = self._rows(lag + first * samples, stop - first, samples)
        return Aligned(sent, pattern, rows, np.ones(len(rows), bool), delays)

    def _relabel(self, orders: np.ndarray) -> None:
        assert self.found
        self.sent, pattern = self.sent.reordered(orders), self.found.pattern
        labels = self.sent.labels[: len(pattern.labels)]
        self.found = replace(self.found, pattern=replace(pattern, labels=labels))

    def _likely_group(self) -> int:
        bits = self.as_given.width * self.as_given.labels.shape[1]
        is_flat = bits == 1 and self.given.samples_per_symbol is None
        return self.group or (
            max(1, round(len(self.as_given.labels) / len(self.y))) if is_flat else bits
        )

    def _grouped(self, group: int) -> Labelling:
        sent = self.as_given
        if group == sent.width * sent.labels.shape[1]:
            return sent
        bits = sent.bits.ravel()
        whole_number("bits_per_symbol", group, 1, len(bits))
        return Labelling.of_bits(bits[: len(bits) // group * group].reshape(-1, group))

    def _locate(self) -> bool:
        """A single column of bits may hold several for each symbol."""
        if (self.y == self.y[0]).all():
            return False
        sent, likely = self.as_given, self._likely_group()
        is_flat = (
            sent.width * sent.labels.shape[1] == 1 and not sent.alphabet.size and not self.group
        )
        forms = candidates(self.series, self.as_given, self.given)
        groups = list(dict.fromkeys([likely, *[1, 2, 4, 6, 3, 8] * is_flat]))
        for group, is_thorough in [(own, False) for own in groups[: len(groups) * is_flat]] + [
            (likely, True)
        ]:
            if self.as_given.labels.size * self.as_given.width < group * _FEWEST_SYMBOLS:
                continue
            for series in forms:
                if found := located(sent := self._grouped(group), series, self.given, is_thorough):
                    self.sent, (self.series, self.found) = sent, found
                    return True
        return False

    def _delays(self, sent: Labelling, samples: int) -> list[int]:
        if self.delay is not None:
            return [self.delay]
        training = spans(self.given.split, len(sent.labels))["training"][1]
        return find_delays(
            replace(sent, labels=sent.labels[: max(1, min(training, 2**15))]).bits, self.y, samples
        )

    def _rows(self, start: int, count: int, samples: int) -> np.ndarray:
        rows = self.y[start : start + count * samples]
        return rows.reshape(count, -1) if samples > 1 else rows

    def _untracked(self, front: FrontEnd, trace: Trace) -> Aligned | None:
        """The samples as they are, if the training part shows that they do as well."""
        assert self.found
        pattern, samples = self.found.pattern, round(front.period)
        if abs(front.period / samples - 1) > 2e-5 or pattern.row != pattern.burst * samples:
            return None
        if self.series.shift or self.series.steps or pattern.anchor:
            return None
        hit = self.found.hit.lock
        found = round(hit.time - hit.k * samples - (samples - 1) / 2)
        is_near = [abs(own - found) <= 8 * samples for own in self._delays(self.sent, samples)]
        delays = (
            self._delays(self.sent, samples)
            if self.delay is not None or (is_near and all(is_near))
            else [found]
        )
        first = max(pattern.first, -(delays[-1] // samples))
        stop = min(pattern.stop, (len(self.y) - delays[-1]) // samples)
        if stop <= first:
            raise InputError(f"delay={delays[-1]} leaves no whole symbol")
        rows = slice(first - trace.first, stop - trace.first)
        lock = Lock(first, delays[-1] + first * samples, samples)
        still = Trace(first, lock.tracks(stop - first), trace.is_followed[rows], samples)
        reach = [max(front.reach, -(-abs(delays[-1] - found) // samples) + 2)]
        plain = fitted(
            replace(front, outputs=samples), self.series, pattern, still.tracks, still, reach
        )
        tracked = fitted(front, self.series, pattern, trace.tracks, trace, reach)
        if not plain or not tracked or np.log(plain.noise / tracked.noise).mean() > _WORTHWHILE:
            return None
        is_heard = ~trace.tracks.is_faded[rows]
        plain = replace(plain, period=samples, is_tracked=False)
        y = self._rows(round(lock.time), stop - first, samples)
        return Aligned(
            self.sent, replace(pattern, first=first, stop=stop), y, is_heard, delays, plain, still
        )

    def _tracked(self, front: FrontEnd, trace: Trace, is_own: bool = True) -> Aligned:
        assert self.found
        heard = int(trace.is_followed.argmax())
        delay = round(trace.tracks.times[heard] - (trace.first + heard) * front.period)
        if is_own and self.delay not in (None, delay):  # the user's choice moves the whole grid
            trace.tracks.times += self.delay - delay
            reach = [front.reach + abs(round((self.delay - delay) / front.period))]
            delay = self.delay
            front = (
                fitted(front, self.series, self.found.pattern, trace.tracks, trace, reach) or front
            )
        samples = resampled(self.series, trace.tracks, trace.period, front.outputs)
        y = for_model(front, samples, self.series.is_paired)
        return Aligned(self.sent, self.found.pattern, y, trace.is_followed, [delay], front, trace)


def for_model(front: FrontEnd, samples: np.ndarray, is_paired: bool) -> np.ndarray:
    """From ``[symbols, outputs, columns]`` to the form that a flawless recording would have."""
    samples = samples + front.offset.astype(np.complex64)
    if is_paired:
        samples = np.stack([samples.real, samples.imag], axis=-1)
    rows = (samples if front.has_carrier else samples.real).reshape(len(samples), -1)
    return rows[:, 0] if rows.shape[1] == 1 else rows
