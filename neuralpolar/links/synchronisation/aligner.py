"""Aligning y with x: through a front end if that helps, and otherwise as it was recorded."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import torch

from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import spans
from neuralpolar.checks import InputError, whole_number
from neuralpolar.equalisers.coherent import gain_columns
from neuralpolar.equalisers.least_squares import knee_for
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.constellations import Labelling, gray_order, label, means_by
from neuralpolar.links.pattern import Pattern
from neuralpolar.links.regularity import window_numbers
from neuralpolar.links.synchronisation import fitting
from neuralpolar.links.synchronisation.delays import are_dependent, find_delays
from neuralpolar.links.synchronisation.fitting import Hints, Location, fit_taps
from neuralpolar.links.synchronisation.front_end import BLOCK, FrontEnd, Lock
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.links.synchronisation.tracker import Trace, agreement

_FEWEST_SYMBOLS, _FEWEST_TO_REFUSE = 500, 2000
# Tracking must lower the equaliser's error by this share, or y is taken as it is.
_WORTHWHILE = 0.02
_LEAST_INFORMATION = 0.1
NO_SIGNAL = (
    "x and y have no common signal that can be found. Check the choice of variables and columns. "
    "The search takes up to 128 samples a symbol"
)
_MOST_ROWS, _MOST_COLUMNS = 2**16, 8


class NoSignalError(InputError):
    """x was not found in y."""


class Aligner:
    """Aligns y with x. It keeps where x was found, for the front ends of other models."""

    def __init__(self, sent: Labelling, y: np.ndarray, hints: Hints) -> None:
        self.sent, self.y, self.hints, self.as_recorded = sent, y, hints, Series.of(y)
        self.location: Location | None = None
        self._latest: dict[FrontEnd | None, Aligned] = {}

    @property
    def series(self) -> Series:
        """The form of y in which x was found."""
        return self.location.hit.lock.series if self.location else self.as_recorded

    @property
    def labelling(self) -> Labelling:
        """The symbols in which x was found."""
        return self.location.pattern.sent if self.location else self.sent

    def best(self, track: bool | None) -> Aligned:
        """Choose the alignment. Arrays of one length stay as they are, unless that is worse."""
        is_fixed = track is not None or self.hints.delay is not None or self.hints.bursts
        is_sampled = self.hints.samples_per_symbol not in (None, 1)
        if is_fixed or is_sampled or len(self.y) != len(self.sent.labels):
            return self._best(track)
        pattern = Pattern(self.sent, self.hints.split, 0, len(self.y))
        pairs = Aligned(pattern, self.y, np.ones(len(self.y), bool), [0], are_pairs=True)
        if not comes_with_gain(pairs):
            try:
                aligned = self._best(track)
            except InputError:
                if information(pairs) < _LEAST_INFORMATION:
                    raise
            else:
                if not self._is_spoilt(aligned, pairs):
                    return aligned
        return pairs

    def _is_spoilt(self, aligned: Aligned, pairs: Aligned) -> bool:
        """Whether an alignment has lost what the plain pairs hold, as a patterned x can cause."""
        is_tracked = aligned.reading["tracked"]
        is_moved = aligned.delays[-1] != 0 or (is_tracked and not np.iscomplexobj(self.y))
        has_gaps = not (aligned.is_heard.all() or is_tracked)
        if is_moved or (has_gaps and (pairs.regularity.span or knee_for(torch.from_numpy(self.y)))):
            return information(pairs) > max(_LEAST_INFORMATION, 0.98 * information(aligned))
        return False

    def _best(self, track: bool | None) -> Aligned:
        places = [] if track is False else [self._locate(), self._locate_polarisations()]
        if not (attempts := [fitting.best_attempt(at, self.hints) for at in places if at]):
            return self.plain(is_blind=track is not False)
        attempt = attempts[-1] if attempts[-1].score > 1.01 * attempts[0].score else attempts[0]
        self.location = location = attempt.location
        if not attempt.result:
            return self.plain(is_blind=True)
        (front, trace), sent = attempt.result, location.pattern.sent
        if sent.alphabet.size and not sent.is_shaped:
            orders = np.stack([*map(gray_order, front.points, front.alphabet)])
            points = np.take_along_axis(front.points, orders, 1)
            self.location = location = location.relabelled(orders)
            shares = None if front.shares is None else np.take_along_axis(front.shares, orders, 1)
            front = replace(front, points=points, alphabet=self.labelling.alphabet, shares=shares)
        untracked = None if track else self._untracked(location, front, trace)
        return untracked or _tracked(location, front, trace, self.hints.delay)

    def match(self) -> float:
        """How well x is found in y."""
        return location.hit.score if (location := self._locate()) else 0

    def behind(self, front: FrontEnd | None, default: Aligned) -> Aligned:
        """The recording behind a model's front end, or as it is. `default` is the `best` one."""
        if front not in self._latest:
            self._latest = {front: self._behind(front, default)}
        return self._latest[front]

    def _behind(self, front: FrontEnd | None, default: Aligned) -> Aligned:
        if front is None:
            is_relabelled = not np.array_equal(default.sent.alphabet, self.sent.alphabet)
            is_changed = default.front_end and (default.front_end.is_tracked or is_relabelled)
            return self.plain() if is_changed else default
        if default.are_pairs or (default.front_end and default.front_end.is_like(front)):
            return default
        if not (location := self._locate()):
            return self.plain()
        if self.series.columns == 2 * len(front.offset):
            location = self._locate_polarisations() or location
        elif self.series.is_paired and len(front.offset) == 4:
            location = fitting.locate(self.sent, self.as_recorded, self.hints, True) or location
        sent, columns = location.pattern.sent, location.hit.lock.series.columns
        if (columns, len(sent.labels.T), 2**sent.width) != (len(front.offset), *front.points.shape):
            raise InputError(
                "the model was trained on a link with other columns or another constellation"
            )
        if sent.alphabet.shape == front.alphabet.shape != (0,) and not sent.is_shaped:
            ranks = np.argsort(np.argsort(front.alphabet.real))
            orders = np.take_along_axis(np.argsort(sent.alphabet.real), ranks, 1)
            location = location.relabelled(orders)
        trace = fitting.follow_with(front, location)
        if not front.is_tracked and not default.reading["tracked"] and trace.is_followed.any():
            tracks = trace.tracks[trace.is_followed]
            lags = tracks.times - trace.numbers[trace.is_followed] * front.period
            changes = lags - default.delays[-1], tracks.gains * np.exp(1j * tracks.phases) - 1
            if max(np.median(np.abs(change)) for change in changes) < 0.05:
                sent = location.pattern.sent  # discrete outputs must stay as they are
                return replace(default, pattern=replace(default.pattern, sent=sent))
        return _tracked(location, front, trace, None)

    def plain(self, is_blind: bool = False) -> Aligned:
        """Align without tracking, at a whole number of samples a symbol."""
        sent, samples = self.sent.grouped(self._likely_group()), self.hints.samples_per_symbol
        y, count = self.y, len(sent.labels)
        if is_blind and samples and samples % 1:
            raise NoSignalError(NO_SIGNAL)
        samples = whole_number("samples_per_symbol", samples or max(1, round(len(y) / count)), 1)
        if not (delays := self._delays(sent, samples)):
            if len(y) != count * samples:
                raise NoSignalError(
                    f"x has {count} rows and y has {len(y)}. {NO_SIGNAL}; to go on without it, "
                    "give both one row a symbol, or set delay and samples_per_symbol"
                )
            reason = NO_SIGNAL
            if is_blind and count >= _FEWEST_TO_REFUSE:
                training = spans(self.hints.split, count)["training"][1]
                if not are_dependent(sent.bits[:training], self._rows(0, training, samples)):
                    raise NoSignalError(
                        f"{NO_SIGNAL}. To train on them all the same, set track=false"
                    )
                reason = "it depends on x, but not linearly, so they are paired as they stand"
            warnings.warn(f"y follows x at no delay: {reason}", stacklevel=4)
        whole_number("delay", (delays := delays or [0])[-1], 1 - count * samples, len(y) - 1)
        return self._at_delays(Pattern(sent, self.hints.split, 0, count), samples, delays)

    def _at_delays(self, whole: Pattern, samples: int, delays: list[int]) -> Aligned:
        """The symbols that y holds at the last of those delays, with their samples as they are."""
        first = max(whole.first, -((lag := delays[-1]) // samples))
        if (stop := min(whole.stop, (len(self.y) - lag) // samples)) <= first:
            raise InputError(f"delay={lag} leaves no whole symbol")
        rows = self._rows(lag + first * samples, stop - first, samples)
        pattern = replace(whole, first=first, stop=stop)
        return Aligned(pattern, rows, np.ones(len(rows), bool), delays, period=samples)

    def _likely_group(self) -> int:
        bits = self.sent.bits_per_symbol
        is_flat = bits == 1 and self.hints.samples_per_symbol is None
        by_lengths = max(1, round(len(self.sent.labels) / len(self.y)))
        return self.hints.bits_per_symbol or (by_lengths if is_flat else bits)

    def _locate(self) -> Location | None:
        """Look for x in y, also with a single column of bits grouped into symbols."""
        if self.location or (self.y == self.y[0]).all():
            return self.location
        sent, likely = self.sent, self._likely_group()
        is_flat = sent.bits_per_symbol == 1 and not sent.alphabet.size
        forms = fitting.candidates(self.as_recorded, sent, self.hints)
        groups = [likely, 1, 2, 3, 4, 6, 8] if is_flat and not self.hints.bits_per_symbol else []
        quick = [(group, False) for group in dict.fromkeys(groups)]
        for (group, is_thorough), y in product([*quick, (likely, True)], forms):
            if not self.location and sent.labels.size * sent.width >= group * _FEWEST_SYMBOLS:
                self.location = fitting.located(sent.grouped(group), y, self.hints, is_thorough)
        if groups and self.location:
            self.location = fitting.regrouped(self.location, self.hints)
        return self.location

    def _locate_polarisations(self) -> Location | None:
        """Look for x in four real columns, taken as I and Q of two complex ones."""
        if not (series := self.as_recorded.in_pairs()):
            return None
        if len((sent := self.labelling).alphabet) == 4 and not sent.alphabet.imag.any():
            sent = label(sent.alphabet[range(4), sent.labels].reshape(-1, 2, 2) @ [1, 1j])
        return fitting.locate(sent, series, self.hints, False)

    def _delays(self, sent: Labelling, samples: int) -> list[int]:
        if self.hints.delay is not None:
            return [self.hints.delay]
        training = spans(self.hints.split, len(sent.labels))["training"][1]
        return find_delays(sent.bits[: max(1, training)], self.y, samples)

    def _rows(self, start: int, count: int, samples: int) -> np.ndarray:
        rows = self.y[start : start + count * samples]
        return rows.reshape(count, -1) if samples > 1 else rows

    def _untracked(self, location: Location, front: FrontEnd, trace: Trace) -> Aligned | None:
        """The samples as they are, if the training part shows that they do as well."""
        pattern, hit, samples = location.pattern, location.hit.lock, round(front.period)
        if abs(front.period / samples - 1) > 2e-5 or pattern.row != pattern.burst * samples:
            return None
        if hit.series.shift or hit.series.steps or pattern.anchor or front.follows_mixing:
            return None
        hit_delay = round(hit.time - hit.k * samples - (samples - 1) / 2)
        delays = self._delays(pattern.sent, samples)
        is_near = delays and all(abs(delay - hit_delay) <= 8 * samples for delay in delays)
        delays = delays if self.hints.delay is not None or is_near else [hit_delay]
        aligned = self._at_delays(pattern, samples, delays)
        first, count = aligned.pattern.first, len(aligned.y)
        rows = slice(first - trace.first, first - trace.first + count)
        lock = Lock(hit.series, first, delays[-1] + first * samples, samples)
        still = Trace(first, front.steady(lock, count), trace.is_followed[rows], lock)
        reach = [max(front.reach, -(-abs(delays[-1] - hit_delay) // samples) + 2)]
        plain = fit_taps(replace(front, outputs=samples), pattern, still, reach)
        tracked = fit_taps(front, pattern, trace, reach)
        if not plain or not tracked or np.log(plain.noise / tracked.noise).mean() > _WORTHWHILE:
            return None
        plain = replace(plain, period=samples, is_tracked=False)
        is_heard = ~trace.tracks.is_faded[rows]
        if (is_heard & ~still.is_followed).any():  # did the tracker slip, or the link?
            is_heard &= agreement(plain, pattern, lock, count)
            if (still.is_followed & ~is_heard).sum() > 4 * BLOCK:
                return None
        return replace(aligned, is_heard=is_heard, front_end=plain, trace=still)


def _tracked(location: Location, front: FrontEnd, trace: Trace, asked: int | None) -> Aligned:
    """The recording resampled along a trace. A delay that is `asked` for moves the whole grid."""
    pattern, heard = location.pattern, int(trace.is_followed.argmax())
    delay = round(trace.tracks.times[heard] - (trace.first + heard) * front.period)
    if asked is not None and asked != delay:
        trace.tracks.times += asked - delay
        reach, delay = [front.reach + abs(round((asked - delay) / front.period))], asked
        front = fit_taps(front, pattern, trace, reach) or front
    y = front.rows(trace.lock, trace.tracks, trace.lock.series.is_paired)
    return Aligned(pattern, y, trace.is_followed, [delay], front, trace)


def information(aligned: Aligned) -> float:
    """The bits that the best single column tells of a training symbol, by its values' ranks."""
    if len(rows := aligned.rows("training")[:_MOST_ROWS]) < 64:
        return 0.0
    labels = window_numbers(aligned.labels[rows], 1)
    values = aligned.y[rows].reshape(len(rows), -1)[:, :_MOST_COLUMNS]
    kinds, informations = labels.max() + 1, []
    bins = int(np.clip(len(rows) // (8 * kinds), 4, 256))
    for column in (*values.real.T, *values.imag.T):
        places = np.searchsorted(np.quantile(column, np.arange(1, bins) / bins), column)
        joint = np.bincount(labels * bins + places, minlength=kinds * bins).reshape(kinds, bins)
        apart = np.outer(joint.sum(1), joint.sum(0))[is_seen := joint > 0] / len(rows)
        informations.append((joint[is_seen] * np.log2(joint[is_seen] / apart)).sum() / len(rows))
    by_chance = (kinds - 1) * (bins - 1) / (2 * np.log(2) * len(rows))
    return float(max(informations) - by_chance)


def comes_with_gain(aligned: Aligned) -> bool:
    """Whether one column of y is the gain of another."""
    rows, layout = aligned.rows("training")[:_MOST_ROWS], aligned.layout
    if aligned.labels.shape[1] > 1 or len(rows) < 128:
        return False
    y, labels = torch.from_numpy(aligned.y[rows]), torch.from_numpy(aligned.labels[rows, 0]).long()
    pair = gain_columns(Layout(layout.bits_per_symbol, layout.shape), y, labels)
    if not pair or pair.snr < 0.5:
        return False
    received, sent = aligned.y[rows, pair.columns[0]], aligned.labels[rows, 0]
    return bool(pair.noise < 0.7 * np.mean(np.abs(received - means_by(sent, received)[sent]) ** 2))
