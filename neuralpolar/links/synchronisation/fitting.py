"""Locating x in a recording, and fitting a front end to its training part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from neuralpolar.channels.sources import spans
from neuralpolar.equalisers.receiver import label_shares
from neuralpolar.equalisers.regression import Regression, windows_at
from neuralpolar.links.constellations import Labelling, means_by
from neuralpolar.links.pattern import Pattern, period_of
from neuralpolar.links.synchronisation import acquisition
from neuralpolar.links.synchronisation.acquisition import STRETCH, Hit, Template
from neuralpolar.links.synchronisation.front_end import BLOCK, FrontEnd, Lock
from neuralpolar.links.synchronisation.levels import gain_steps, occupied_band
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.links.synchronisation.tracker import Trace, Tracker

_SEARCHED = 2**17
_FITTED = 2**15
# Where x was sent, only so small a share of the highest power counts as idle.
_IDLE = 0.004
_REACHES = (2, 6, 16, 40, 96)
_MOST_TAPS, _LONGEST_ANCHOR, _SHORT_BURST = 800, 128, 256
# The variance of the carrier's phase step: until it is measured, and at the least.
_FIRST_PHASE_VARIANCE, _LEAST_PHASE_VARIANCE = 1e-4, 1e-8


@dataclass(frozen=True)
class Hints:
    """The arguments of `Capture`. None leaves one to be found. `bursts` counts the rows of x."""

    split: Sequence[float]
    samples_per_symbol: float | None = None
    carrier: float | None = None
    phase_noise: float | None = None
    looped: bool | None = None
    delay: int | None = None
    bits_per_symbol: int | None = None
    symbols: int | None = None
    bursts: int = 0
    follows_mixing: bool = False


@dataclass(frozen=True)
class Location:
    """Where x lies in a form of y, which is the series of the hit's lock."""

    hit: Hit
    pattern: Pattern

    def relabelled(self, orders: np.ndarray) -> "Location":
        return Location(self.hit, replace(self.pattern, sent=self.pattern.sent.reordered(orders)))


def locate(sent: Labelling, series: Series, hints: Hints, is_thorough: bool) -> Location | None:
    """Find x in y, and how far the recording reaches along x, which may be looped."""
    labels, rows = sent.labels, hints.bursts
    if not rows and hints.looped is not False:
        labels = labels[: period_of(labels, spans(hints.split, len(labels))["training"][1])]
    training = Pattern(sent, hints.split, 0, len(labels)).spans["training"][1]
    period, hit = hints.samples_per_symbol, None
    burst, row = (len(labels) // rows, len(series) // rows) if rows else (0, 0)
    if 32 <= burst < _SHORT_BURST and row >= 8 * burst and not series.is_complex:
        known = sent.sources(labels[: burst * min(16, max(1, training // burst))])
        hit = acquisition.search_rows(series, known[:, 0].reshape(-1, burst), row, period)
    for count in dict.fromkeys([min(training, _SEARCHED), *[len(labels)] * is_thorough]):
        # All of x is searched only if the recording starts deep within it.
        known = sent.sources(labels[:count])
        hit = hit or acquisition.search(series, known, period, is_thorough and count <= training)
    if hit is None:
        return None
    lock, (onset, end) = hit.lock, series.span
    if hints.carrier is not None:
        lock.frequency = 2 * np.pi * hints.carrier
    if rows:
        return Location(hit, Pattern(sent, hints.split, 0, len(labels), 0, burst, row))

    def number_at(time: float) -> int:
        return lock.k + round((time - lock.time) / lock.period)

    is_looped = len(labels) < len(sent.labels) or hints.looped
    template = Template(sent.sources(labels[: min(training, _SEARCHED)]))
    if is_looped is None:
        starts = np.linspace(onset, end - STRETCH * lock.period, 24)
        outside = (start for start in starts if not -STRETCH < number_at(start) < len(labels))
        is_looped = any(template.find(series, start, lock.period) for start in outside)
    if is_looped:  # a gain that steps may leave signal in what seems idle
        size = STRETCH * lock.period
        starts = np.linspace(0, len(series) - size, 32)
        idle = (start for start in starts if not onset <= start < end)
        heard = [start for start in idle if template.find(series, start, lock.period)]
        onset, end = int(min([onset, *heard])), int(max([end, *(start + size for start in heard)]))
    else:
        onset, end = series.active(_IDLE)
    # The clock is not yet known well, so the ends of the recording are no more than near.
    slack = round(1e-3 * len(series) / lock.period) * (lock.period != 1) + BLOCK * (onset > 0)
    first, stop = number_at(onset) - slack, number_at(end) + slack
    if not is_looped:
        first, stop = max(first, 0), min(stop, len(labels))
    return Location(hit, Pattern(sent, hints.split, first, stop, len(labels) if is_looped else 0))


def synchronise(location: Location, hints: Hints) -> tuple[FrontEnd, Trace] | None:
    """Fit a front end and follow the recording with it. None if the match does not hold up."""
    pattern, lock = location.pattern, replace(location.hit.lock)
    (series := lock.series).centre()
    front = replace(_first_guess(location, lock), follows_mixing=hints.follows_mixing)
    for share, reaches in (8, _REACHES[:1]), (4, _REACHES[:3]), (1, _REACHES):
        trace = _aided(front, pattern, lock, _FITTED // share)
        if not (better := fit_taps(front, pattern, trace, reaches, pattern.sent.is_shaped)):
            return None
        _carry_over(front := better, pattern, lock, trace)
        if series.is_complex and share < 8:
            step = hints.phase_noise
            variance = _phase_variance(front, pattern, trace) if step is None else step**2
            front = replace(front, phase_variance=variance)
    front = replace(front, period=float(lock.period), shift=series.shift)
    # The model gets the samples in the recording's own unit and phase, as they are at the lock.
    turns = lock.gain * np.exp([-1j * lock.phase, 1j * lock.phase])
    front, lock.gain, lock.phase = replace(front, taps=(front.taps.T * turns).T), 1, 0
    return front, Tracker(front, pattern, pattern.first, pattern.stop).run(lock)


def _aided(front: FrontEnd, pattern: Pattern, lock: Lock, count: int) -> Trace:
    """`count` symbols around the lock, with x in the place of decisions.

    Only those of the training part count as followed. Elsewhere a slip would go unseen.
    """
    burst = pattern.burst
    first = lock.k - lock.k % burst if burst else max(pattern.first, lock.k - count // 2)
    stop = min(first + max(count, burst * bool(pattern.anchor)), pattern.stop)
    trace = Tracker(front, pattern, first, stop, is_aided=True).run(lock)
    is_checked = pattern.is_in("training", trace.numbers)
    return replace(trace, is_followed=trace.is_followed & is_checked)


def _carry_over(front: FrontEnd, pattern: Pattern, lock: Lock, trace: Trace) -> None:
    """Give the lock what a pass has shown, so that the next one starts settled."""
    lock.period, lock.blocks = trace.slope(trace.tracks.times) or lock.period, 4
    lock.frequency = trace.slope(trace.tracks.phases) or lock.frequency
    lock.covariance = 1e-3, 0, 1e-8
    count = min(BLOCK, pattern.burst - lock.k % pattern.burst if pattern.burst else BLOCK)
    front.settle_mixing(lock, known := pattern.known(front, lock.k, count))
    front.settle(lock, known, 0)


def _phase_variance(front: FrontEnd, pattern: Pattern, trace: Trace) -> float:
    """The variance of the phase's step, from second differences of its means over blocks."""
    known = pattern.known(front, trace.first, len(trace.tracks))
    errors = (trace.tracks.z * known.conj()).imag @ (1 / front.noise) / (1 / front.noise).sum()
    phases = np.where(trace.is_followed, trace.tracks.phases + errors, np.nan)
    if pattern.burst:  # each has a phase of its own
        phases[trace.numbers % pattern.burst == 0] = np.nan
    is_gap, variance = np.isnan(phases), front.phase_variance
    noise = np.nansum(np.diff(phases).clip(-1, 1) ** 2) / (2 * np.sum(~is_gap) + 1)
    for size in 4, 16, 64, 256:
        means = uniform_filter1d(np.nan_to_num(phases), size)
        bends = means[2 * size :] - 2 * means[size:-size] + means[: -2 * size]
        bends = bends[~maximum_filter1d(is_gap, 3 * size + 1)[size:-size]]
        if len(bends) < 12 * size:
            break
        excess = (np.median(np.abs(bends)) / 0.6745) ** 2 - 6 * noise / size
        variance = excess / size
        if excess > 6 * noise / size:
            break
    return float(max(variance, _LEAST_PHASE_VARIANCE))


def follow_with(front: FrontEnd, location: Location) -> Trace:
    """Follow another recording of the link, so that it comes out as the first one did."""
    pattern, lock = location.pattern, replace(location.hit.lock)
    front.settle(lock, pattern.known(front, lock.k, BLOCK), front.reach + 1)
    _carry_over(front, pattern, lock, _aided(front, pattern, lock, _FITTED // 4))
    return Tracker(front, pattern, pattern.first, pattern.stop).run(lock)


def fit_taps(
    front: FrontEnd, pattern: Pattern, trace: Trace, reaches: Sequence[int], is_shaped: bool = True
) -> FrontEnd | None:
    """Give the front end the least-squares equaliser for this trace, and the points it gives."""
    rows = np.flatnonzero(trace.is_followed & pattern.is_in("training", trace.numbers))
    tracks, width = trace.tracks, front.step * len(front.offset)
    distinct = len(np.unique((trace.first + rows) % len(pattern.labels)))  # in a loop, far fewer
    most_taps = min(_MOST_TAPS, len(rows) / 8)
    if not (usable := [reach for reach in reaches if (2 * reach + 1) * width <= most_taps]):
        return None
    # Of a long recording a few stretches will do, but they must span its training part.
    rows = rows[np.arange(len(rows)) // 1024 % -(-len(rows) // _FITTED) == 0]
    most, labels = usable[-1], pattern.labels_at(trace.first + rows)
    is_fitted = np.bincount(rows + most, minlength=len(tracks) + 2 * most) > 0
    around = np.flatnonzero(maximum_filter1d(is_fitted, 2 * most + 1)) - most
    samples = trace.lock.resampled(tracks[around.clip(0, len(tracks) - 1)], front.step)
    sizes, places = np.abs(samples), np.searchsorted(around, rows)
    samples /= np.maximum(1, sizes / (5 * np.quantile(sizes, 0.9) + 1e-30))
    scale = 1 / (samples[places].std() + 1e-30)
    values, middles = torch.from_numpy(scale * samples).flatten(1), torch.from_numpy(places)
    streams, points, fits = np.arange(labels.shape[1]), front.points, dict[int, Regression]()

    def used(reach: int, halves: int) -> torch.Tensor:
        """The regressors within that reach: of the samples, or of their conjugates too."""
        is_used = torch.zeros(2 * most + 1, kinds, width, dtype=torch.bool, device="cpu")
        is_used[most - reach : most + reach + 1, :halves] = True
        return is_used.flatten()

    def cost(reach: int, halves: int) -> float:
        errors = fit.errors(is_used := used(reach, halves)).diagonal().real.clamp(min=1e-6)
        price = 3 * int(is_used.sum()) / min(len(rows), distinct)
        return float(errors.log().mean()) + price + 0.01 * np.log1p(reach) + 0.05 * halves

    for _ in range(2 if is_shaped else 3):
        points = points if is_shaped else _unflattened(points)
        sent = points[streams, labels].astype(np.complex64)
        # For points on a line the conjugates would cancel what shows the phase.
        kinds = 2 if front.has_carrier and np.abs(np.mean(points**2, 1)).max() < 0.9 else 1
        problem = torch.cat([values, values.conj()][:kinds], 1), middles, torch.from_numpy(sent)
        fit = fits[kinds] = Regression.of_windows(*problem, most, fits.get(kinds))
        reach, halves = min(product(usable, range(1, kinds + 1)), key=lambda size: cost(*size))
        solved = fit.taps(used(reach, halves)).to(torch.cfloat).view(-1, kinds, width, len(streams))
        solved = solved[most - reach : most + reach + 1]
        z = np.concatenate([w @ solved.flatten(0, 2) for w in windows_at(*problem[:2], reach)])
        gains = (z * sent.conj()).sum(0) / (np.abs(sent) ** 2).sum(0)
        by_stream = zip(labels.T, z.T, strict=True)
        heard = np.stack([means_by(*pair, points.shape[1]) for pair in by_stream])
        is_told = not is_shaped or len(rows) > 100 * points.shape[1]
        points = np.where(np.isnan(heard) | (not is_told), gains[:, None] * points, heard)
        sizes = np.sqrt(np.mean(np.abs(points) ** 2, 1)) + 1e-30
        points, z = points / sizes[:, None], z / sizes
    noise = np.mean(np.minimum(np.abs(z - points[streams, labels]) ** 2, 1e3), 0).clip(min=1e-6)
    taps = np.pad(solved.numpy().swapaxes(0, 1) / sizes, [(0, 2 - kinds), *[(0, 0)] * 3])
    taps = scale * taps.reshape(2, -1, len(front.offset), len(streams))
    counted = label_shares(torch.from_numpy(labels).long(), points.shape[1].bit_length() - 1)
    front = replace(front, shares=None if counted is None else counted.numpy().clip(min=1e-5))
    return replace(front, taps=taps, points=points, noise=noise) if noise.min() < 30 else None


def _unflattened(points: np.ndarray) -> np.ndarray:
    """Undo the squashing of points that were learned from one bit, where I and Q are unlike."""
    turns = np.exp(-0.5j * np.angle(np.mean(points**2, 1, keepdims=True)))
    along, across = (points * turns).real, (points * turns).imag
    ratios = across.std(1, keepdims=True) / (along.std(1, keepdims=True) + 1e-30)
    return (along + 1j * across / np.where((ratios > 0.08) & (ratios < 0.4), ratios, 1)) / turns


def _first_guess(location: Location, lock: Lock) -> FrontEnd:
    """A front end of one tap, on the beam that matched. It also settles the lock."""
    sent, hit, series = location.pattern.sent, location.hit, lock.series
    (points, stream), step = sent.first_points(hit.source), 1 + int(lock.period != 1)
    taps = np.zeros((2, step, series.columns, len(points)), complex)
    noise = np.full(len(points), 1e6)
    beam = hit.beam.conj() if hit.is_mirrored else hit.beam
    taps[int(hit.is_mirrored), 0, :, stream], noise[stream] = beam, 1
    phase_variance, offset = _FIRST_PHASE_VARIANCE * series.is_complex, series.offset
    form = sent.alphabet, points, taps, noise, phase_variance, offset, series.is_complex
    front = FrontEnd(lock.period, step, *form, turn=sent.turn)
    share = front.settle(lock, location.pattern.known(front, lock.k, BLOCK // 2))
    noise[stream] = max(1 / max(share, 0.02) - 1, 0.01)
    return front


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


def located(sent: Labelling, series: Series, hints: Hints, is_thorough: bool) -> Location | None:
    """Locate x, and mix the series down again by what its band's centre missed of the carrier."""
    if not (location := locate(sent, series, hints, is_thorough)) or not series.shift:
        return location
    if (lock := location.hit.lock).period < 1.3:  # it only seemed offset
        return None
    exact = Series(series.array, series.shift + lock.frequency / (2 * np.pi * lock.period))
    timed = replace(hints, samples_per_symbol=lock.period)
    return (hints.carrier is None and locate(sent, exact, timed, False)) or location


def regrouped(location: Location, hints: Hints) -> Location:
    """Join bits to larger symbols if they match y unlike each other, as those of a mapper do."""
    hit, lock, sent, ahead = location.hit, location.hit.lock, location.pattern.sent, np.arange(960)
    heard = lock.series.at(lock.time + lock.period * ahead, lock.period / 1.5) @ hit.beam
    known = sent.sources(location.pattern.labels_at(lock.k + ahead))[:, hit.source]
    matches = acquisition.tamed(heard) * known * np.exp(-1j * lock.frequency * ahead)
    scores = {n: len(ahead) * matches.reshape(-1, n).mean(0).var() - 8 * n for n in (2, 3, 4, 6, 8)}
    if scores[count := max(scores, key=scores.__getitem__)] < 0.1 * hit.score:
        return location
    return locate(sent.grouped(count * sent.bits_per_symbol), lock.series, hints, True) or location


class Attempt:
    """One form of a recording, the front end and the trace that it gives, and how good they are."""

    def __init__(self, location: Location, hints: Hints) -> None:
        self.location, self.followed, self.score = location, 0.0, 0.0
        self.result = synchronise(location, hints)
        if self.result:
            front, trace = self.result
            is_followed = trace.is_followed[location.pattern.is_in("training", trace.numbers)]
            self.followed = is_followed.sum() / max(1, len(is_followed))
            self.score = self.followed * np.log1p(1 / front.noise).mean()


def best_attempt(first: Location, hints: Hints) -> Attempt:
    """Synchronise a recording as it is, levelled, with each burst found anew, and unmixed."""
    best, lock, pattern = Attempt(first, hints), first.hit.lock, first.pattern
    plain, ends = lock.series, (pattern.first, pattern.stop)
    span = (0, len(plain)) if pattern.burst else (round(replace(lock).move(k).time) for k in ends)
    if ((steps := gain_steps(plain, lock.period, *span))[1] != 1).any():
        lock = replace(lock, series=Series(plain.array, plain.shift, steps))
        levelled = Attempt(replace(first, hit=replace(first.hit, lock=lock)), hints)
        best = levelled if levelled.score > 0.99 * best.score else best
    if pattern.burst >= 64 and not pattern.anchor and best.followed < 0.9:
        pattern = replace(pattern, anchor=min(_LONGEST_ANCHOR, pattern.burst // 4))
        anchored = Attempt(replace(best.location, pattern=pattern), hints)
        best = anchored if anchored.score > 1.1 * best.score else best
    if plain.is_complex and plain.columns == pattern.labels.shape[1] > 1 and not pattern.burst:
        unmixed = Attempt(best.location, replace(hints, follows_mixing=True))
        best = unmixed if unmixed.score > 1.003 * best.score else best
    return best
