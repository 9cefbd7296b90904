"""Fitting a front end to the training part of a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from neuralpolar.channels.sources import spans
from neuralpolar.equalisers.receiver import label_shares
from neuralpolar.equalisers.regression import ROWS_AT_ONCE, Regression
from neuralpolar.links.constellations import Labelling, means_by
from neuralpolar.links.pattern import Pattern, period_of
from neuralpolar.links.synchronisation.acquisition import STRETCH, Hit, Template, search
from neuralpolar.links.synchronisation.front_end import (
    BLOCK,
    FrontEnd,
    Lock,
    resampled,
    settle,
    settle_mixing,
)
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.links.synchronisation.tracker import Trace, Tracker

_SEARCHED = 2**17
_FITTED = 2**15
# Where x was sent, only so small a share of the highest power counts as idle.
_IDLE = 0.004
_REACHES = (2, 6, 16, 40, 96)
_MOST_TAPS = 800
# The variance of the carrier's phase step: until it is measured, and at the least.
_FIRST_PHASE_VARIANCE, _LEAST_PHASE_VARIANCE = 1e-4, 1e-8


@dataclass(frozen=True)
class Hints:
    """What the user has said of a recording. None leaves it to be found."""

    split: Sequence[float]
    samples_per_symbol: float | None = None
    carrier: float | None = None
    phase_noise: float | None = None
    looped: bool | None = None
    delay: int | None = None
    bits_per_symbol: int | None = None
    bursts: int = 0
    follows_mixing: bool = False


@dataclass(frozen=True)
class Location:
    """Where x lies in y."""

    hit: Hit
    pattern: Pattern


def locate(sent: Labelling, series: Series, hints: Hints, is_thorough: bool) -> Location | None:
    """Find x in y, and how far the recording reaches along x, which may be looped."""
    labels, rows = sent.labels, hints.bursts
    if not rows and hints.looped is not False:
        labels = labels[: period_of(labels, spans(hints.split, len(labels))["training"][1])]
    training = spans(hints.split, len(labels))["training"][1]
    period, hit = hints.samples_per_symbol, None
    for count in dict.fromkeys([min(training, _SEARCHED), *[len(labels)] * is_thorough]):
        # All of x is searched only if the recording starts deep within it.
        known = sent.sources(labels[:count])
        hit = hit or search(series, known, period, is_thorough and count <= training)
    if hit is None:
        return None
    lock, (onset, end) = hit.lock, map(int, series.active())
    if hints.carrier is not None:
        lock.frequency = 2 * np.pi * hints.carrier
    if rows:
        burst, row = len(labels) // rows, len(series) // rows
        return Location(hit, Pattern(labels, hints.split, 0, len(labels), False, burst, row))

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
        onset, end = map(int, series.active(_IDLE))
    # The clock is not yet known well, so the ends of the recording are no more than near.
    slack = round(1e-3 * len(series) / lock.period) * (lock.period != 1) + BLOCK * (onset > 0)
    first, stop = number_at(onset) - slack, number_at(end) + slack
    if not is_looped:
        first, stop = max(first, 0), min(stop, len(labels))
    return Location(hit, Pattern(labels, hints.split, first, stop, bool(is_looped)))


def synchronise(
    sent: Labelling, series: Series, location: Location, hints: Hints
) -> tuple[FrontEnd, Trace] | None:
    """Fit a front end and follow the recording with it. None if the match does not hold up."""
    pattern, lock = location.pattern, replace(location.hit.lock)
    series.centre(*series.active())
    front = _first_guess(sent, series, location, lock)
    front = replace(front, turn=sent.turn, follows_mixing=hints.follows_mixing)

    for share, reaches in (8, _REACHES[:1]), (4, _REACHES[:3]), (1, _REACHES):
        trace = _aided(front, series, pattern, lock, count := _FITTED // share)
        better = fit_taps(front, series, pattern, trace, reaches, sent.is_shaped)
        if not better:
            return None
        front = better
        _carry_over(front, series, pattern, lock, trace)
        if series.is_complex and count > _FITTED // 8:
            step = hints.phase_noise
            variance = _phase_variance(front, pattern, trace) if step is None else step**2
            front = replace(front, phase_variance=variance)
    front = replace(front, period=float(lock.period), shift=series.shift)
    # The model gets the samples in the recording's own unit and phase, as they are at the lock.
    turns = lock.gain * np.exp([-1j * lock.phase, 1j * lock.phase])
    front, lock.gain, lock.phase = replace(front, taps=(front.taps.T * turns).T), 1, 0
    return front, Tracker(front, series, pattern, pattern.first, pattern.stop, False).run(lock)


def _aided(front: FrontEnd, series: Series, pattern: Pattern, lock: Lock, count: int) -> Trace:
    """`count` symbols around the lock, with x in the place of decisions.

    Only those of the training part count as followed. Elsewhere a slip would go unseen.
    """
    burst = pattern.burst
    first = lock.k - lock.k % burst if burst else max(pattern.first, lock.k - count // 2)
    stop = min(first + max(count, burst * bool(pattern.anchor)), pattern.stop)
    trace = Tracker(front, series, pattern, first, stop, True).run(lock)
    is_checked = pattern.is_in("training", trace.numbers)
    return replace(trace, is_followed=trace.is_followed & is_checked)


def _carry_over(
    front: FrontEnd, series: Series, pattern: Pattern, lock: Lock, trace: Trace
) -> None:
    """Give the lock what a pass has shown, so that the next one starts settled."""
    lock.period, lock.blocks = trace.slope(trace.tracks.times) or lock.period, 4
    lock.frequency = trace.slope(trace.tracks.phases) or lock.frequency
    lock.covariance = 1e-3, 0, 1e-8
    count = min(BLOCK, pattern.burst - lock.k % pattern.burst if pattern.burst else BLOCK)
    settle_mixing(front, series, lock, known := pattern.known(front.points, lock.k, count))
    settle(front, series, lock, known, 0)


def _phase_variance(front: FrontEnd, pattern: Pattern, trace: Trace) -> float:
    """The variance of the phase's step, from second differences of its means over blocks."""
    known = pattern.known(front.points, trace.first, len(trace.tracks))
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


def follow_with(front: FrontEnd, series: Series, location: Location) -> Trace:
    """Follow another recording of the link, so that it comes out as the first one did."""
    pattern, lock = location.pattern, replace(location.hit.lock)
    settle(front, series, lock, pattern.known(front.points, lock.k, BLOCK), front.reach + 1)
    _carry_over(front, series, pattern, lock, _aided(front, series, pattern, lock, _FITTED // 4))
    return Tracker(front, series, pattern, pattern.first, pattern.stop, False).run(lock)


def fit_taps(
    front: FrontEnd,
    series: Series,
    pattern: Pattern,
    trace: Trace,
    reaches: Sequence[int],
    is_shaped: bool = True,
) -> FrontEnd | None:
    """Give the front end the least-squares equaliser for this trace, and the points it gives."""
    rows = np.flatnonzero(trace.is_followed & pattern.is_in("training", trace.numbers))
    tracks, width = trace.tracks, front.step * series.columns
    distinct = len(np.unique((trace.first + rows) % len(pattern.labels)))  # in a loop, far fewer
    most_taps = min(_MOST_TAPS, len(rows) / 8)
    usable = [reach for reach in reaches if (2 * reach + 1) * width <= most_taps]
    if not usable:
        return None
    # Of a long recording a few stretches will do, but they must span its training part.
    rows = rows[np.arange(len(rows)) // 1024 % -(-len(rows) // _FITTED) == 0]
    most, labels = usable[-1], pattern.labels[(trace.first + rows) % len(pattern.labels)]
    is_fitted = np.bincount(rows + most, minlength=len(tracks) + 2 * most) > 0
    around = np.flatnonzero(maximum_filter1d(is_fitted, 2 * most + 1)) - most
    samples = resampled(series, tracks[around.clip(0, len(tracks) - 1)], trace.period, front.step)
    sizes = np.abs(samples)
    samples /= np.maximum(1, sizes / (5 * np.quantile(sizes, 0.9) + 1e-30))
    windows = sliding_window_view(samples.ravel(), (2 * most + 1) * width)[::width]
    windows = windows[np.searchsorted(around, rows) - most]
    scale = 1 / (windows[:, most * width : (most + 1) * width].std() + 1e-30)
    windows, streams, points = windows * scale, np.arange(labels.shape[1]), front.points
    size = windows.shape[1]

    fit: Regression | None = None

    def batches(sent: np.ndarray) -> Iterator[torch.Tensor]:
        starts = range(0, len(sent), ROWS_AT_ONCE)
        pieces = ((windows[i : i + ROWS_AT_ONCE], sent[i : i + ROWS_AT_ONCE]) for i in starts)
        return (torch.from_numpy(np.hstack([a, *[a.conj()] * is_plane, b])) for a, b in pieces)

    def solution(fit: Regression, reach: int, halves: int) -> tuple[float, np.ndarray, np.ndarray]:
        columns = np.arange((most - reach) * width, (most + reach + 1) * width)
        both = np.r_[columns, columns + size][: halves * len(columns)].tolist()
        taps = np.zeros((2, len(columns), len(streams)), np.complex64)
        taps[:halves] = fit.taps(both).numpy()[both].reshape(halves, len(columns), -1)
        seen = windows[:, columns[0] : columns[-1] + 1]
        z = seen @ taps[0] + (seen @ taps[1].conj()).conj()
        cost = np.log(np.mean(np.abs(z - sent) ** 2, 0) + 1e-6).mean()
        cost += 3 * len(both) / min(len(rows), distinct)
        return cost + 0.01 * np.log1p(reach) + 0.05 * halves, taps, z

    for _ in range(2 if is_shaped else 3):
        points = points if is_shaped else _unflattened(points)
        sent = points[streams, labels].astype(np.complex64)
        # For points on a line the conjugates would cancel what shows the phase.
        is_plane = bool(front.has_carrier and np.abs(np.mean(points**2, 1)).max() < 0.9)
        if fit and len(fit.moments) == size * (1 + is_plane) + len(streams):
            fit = fit.with_targets(batches(sent))
        else:
            fit = Regression.of(batches(sent), len(streams), 1e-5)
        trials = product(usable, (1, 2)[: 1 + is_plane])
        _, taps, z = min((solution(fit, *trial) for trial in trials), key=lambda solved: solved[0])
        gains = (z * sent.conj()).sum(0) / (np.abs(sent) ** 2).sum(0)
        by_stream = zip(labels.T, z.T, strict=True)
        heard = np.stack([means_by(*pair, points.shape[1]) for pair in by_stream])
        is_told = not is_shaped or len(rows) > 100 * points.shape[1]
        points = np.where(np.isnan(heard) | (not is_told), gains[:, None] * points, heard)
        sizes = np.sqrt(np.mean(np.abs(points) ** 2, 1)) + 1e-30
        points, taps, z = points / sizes[:, None], taps / sizes, z / sizes
    noise = np.mean(np.minimum(np.abs(z - points[streams, labels]) ** 2, 1e3), 0).clip(min=1e-6)
    taps = scale * taps.reshape(2, -1, series.columns, len(streams))
    counted = label_shares(torch.from_numpy(labels).long(), points.shape[1].bit_length() - 1)
    front = replace(front, shares=None if counted is None else counted.numpy().clip(min=1e-5))
    return replace(front, taps=taps, points=points, noise=noise) if noise.min() < 30 else None


def _unflattened(points: np.ndarray) -> np.ndarray:
    """Undo the squashing of points that were learned from one bit, where I and Q are unlike."""
    turns = np.exp(-0.5j * np.angle(np.mean(points**2, 1, keepdims=True)))
    along, across = (points * turns).real, (points * turns).imag
    ratios = across.std(1, keepdims=True) / (along.std(1, keepdims=True) + 1e-30)
    return (along + 1j * across / np.where((ratios > 0.08) & (ratios < 0.4), ratios, 1)) / turns


def _first_guess(sent: Labelling, series: Series, location: Location, lock: Lock) -> FrontEnd:
    """A front end of one tap, from the column that matched. It also settles the lock."""
    hit, step = location.hit, 1 + int(lock.period != 1)
    points, stream = sent.first_points(hit.source)
    taps = np.zeros((2, step, series.columns, len(points)), complex)
    noise = np.full(len(points), 1e6)
    taps[int(hit.is_mirrored), 0, hit.column, stream], noise[stream] = 1, 1
    phase_variance, offset = _FIRST_PHASE_VARIANCE * series.is_complex, series.offset
    form = sent.alphabet, points, taps, noise, phase_variance, offset, series.is_complex
    front = FrontEnd(lock.period, step, *form)
    share = settle(front, series, lock, location.pattern.known(points, lock.k, BLOCK // 2))
    noise[stream] = max(1 / max(share, 0.02) - 1, 0.01)
    return front
