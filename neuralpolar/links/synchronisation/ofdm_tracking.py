"""Following OFDM symbols, or whole packets: their common phase, their timing and their gains.

An alpha-beta filter along each shape over frequency gives rough gains, which a prior then smooths.
Phase and timing have loops of the second order, whose gains are tried out on the known symbols.
"""

import copy
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.links.ofdm.grid import EMPTY, OFDM, heard_gains, mean_delays, slopes
from neuralpolar.links.ofdm.loading import Alphabet
from neuralpolar.links.ofdm.prior import GainPrior, stationary_shapes
from neuralpolar.links.synchronisation.levels import symbol_levels
from neuralpolar.links.synchronisation.ofdm_acquisition import Timing, acquire, drift, ramp
from neuralpolar.links.synchronisation.series import Series

# A power of less than so many times the noise shows a dropout, and not a lower gain.
_AUDIBLE = 2.0
_BLOCK, _TRIED, _LONGEST_MEMORY = 16, 256, 2000
# The symbols in a row that show a lost lock, and those in which each failure looks further ahead.
_SURELY_LOST, _SEARCHED = 4, 64
# The gain's acceleration, as a share of its power, and the gain of the loops.
_SPEEDS, _LOOP_GAINS = (1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2), (0.03, 0.15, 0.6)


@dataclass(frozen=True)
class Tracked:
    """``[symbols, carriers]``, without the phase and timing errors.

    Attributes:
        noise: The power of the bins' noise.
        error: That of what the gains miss, for symbols of unit power.
        times: The middle of each symbol in the recording.
        phases: The carrier's phase there.
        is_lost: The symbols around a slip or a gap.
        first: The number of the first symbol.
        packet: The symbols in each packet, if there are packets.
    """

    bins: np.ndarray
    gains: np.ndarray
    noise: float
    error: float
    times: np.ndarray
    phases: np.ndarray
    is_lost: np.ndarray
    first: int
    packet: int = 0


class _Loops:
    """One tracker for each pair of a speed and a loop gain, side by side."""

    def __init__(self, grid: OFDM, gains: np.ndarray, settings: list[tuple[float, float]]) -> None:
        self.slopes = slopes(grid)
        self.mean = gains.mean(0)
        shapes, powers, self.noise = stationary_shapes(torch.from_numpy(gains))
        self.shapes = shapes.numpy()
        speeds, self.gain = np.array(settings).T[..., None]
        self.is_steady = speeds.max() <= _SPEEDS[1]
        index = np.sqrt(speeds * powers.numpy() / self.noise)
        rest = 4 / (4 + index + np.sqrt(8 * index + index**2))  # Kalata's steady state
        self.alpha, self.beta = 1 - rest**2, 2 * (1 - rest) ** 2
        self.value, self.speed = np.zeros((2, *index.shape), complex)
        self.phase, self.delay, self.turn, self.drift = np.zeros((4, len(settings), 1))
        self.count, self.variance = 0, self.noise

    def step(
        self, y: np.ndarray, known: np.ndarray, points: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The corrected bins, the gains, and the prediction's errors."""
        self.phase, self.delay = self.phase + self.turn, self.delay + self.drift
        gains = self.mean + (self.value + self.speed) @ self.shapes.T
        turned = y * np.exp(1j * (self.delay * self.slopes - self.phase))
        sent, energies = known, np.abs(known) ** 2
        if not energies.all():
            misses = np.abs(turned[..., None] - gains[..., None] * points) ** 2 / self.variance
            # The points come first, since NumPy reduces a short last axis slowly.
            misses = (misses - np.log(np.maximum(shares, 1e-30))).T.copy()
            sums = (odds := np.exp(misses.min(0) - misses)).sum(0).T
            sent = np.where(energies, known, odds.T @ points / sums)
            energies = np.where(energies, energies, odds.T @ np.abs(points) ** 2 / sums)
        errors = turned - (due := gains * sent)
        matches, weights = turned * due.conj(), np.abs(gains) ** 2 * energies + 1e-30
        total = weights.sum(1, keepdims=True)
        offsets = self.slopes - (middle := weights @ self.slopes[:, None] / total)
        late = -(matches.imag * offsets).sum(1, keepdims=True)
        late /= (weights * offsets**2).sum(1, keepdims=True) + 1e-9 * total
        ahead = np.angle(matches.sum(1, keepdims=True)) + late * middle
        if self.count and (known != EMPTY).any():
            self.phase, self.delay = self.phase + self.gain * ahead, self.delay + self.gain * late
            slow = self.gain**2 / 8
            self.turn, self.drift = self.turn + slow * ahead, self.drift + slow * late / 4
        turned = y * np.exp(1j * (self.delay * self.slopes - self.phase))
        news = (turned * sent.conj() - gains * energies) @ self.shapes.conj()
        news /= np.maximum(1, energies.sum(-1, keepdims=True) / len(y))
        self.count += 1
        self.value = self.value + self.speed + np.maximum(self.alpha, 1 / self.count) * news
        self.speed = 0.99 * self.speed + self.beta * news * (self.count > 1)
        return turned, self.gains, errors

    @property
    def gains(self) -> np.ndarray:
        return self.mean + self.value @ self.shapes.T


def _tuned(read: "Bins", known: np.ndarray, alphabet: Alphabet) -> _Loops:
    """The loops that predict the known symbols best. A second try has their phase noise removed."""
    settings, grid = list(product(_SPEEDS, _LOOP_GAINS)), read.grid
    corrected = bins = read(0, len(known))
    # An empty cell shows no gain and no noise, so another of its carrier takes its place.
    is_empty, places = known == EMPTY, np.arange(len(known))[:, None]
    turns = places % (~is_empty).sum(0).clip(min=1)
    others = np.take_along_axis(is_empty.argsort(0, kind="stable"), turns, 0)
    stand_ins = np.where(is_empty, others, places)
    for _ in range(2):
        gains = np.take_along_axis(heard_gains(corrected, known), stand_ins, 0)
        loops = _Loops(grid, gains, settings)
        rows = enumerate(zip(bins, known, strict=True), read.first)
        steps = [loops.step(*row, alphabet.points, alphabet.shares_at(i)) for i, row in rows]
        errors = np.mean(np.abs([step[2] for step in steps[len(steps) // 8 :]]) ** 2, (0, 2))
        best = int(np.argmax(errors <= 1.005 * errors.min()))
        corrected = np.stack([step[0][best] for step in steps])
    loops = _Loops(grid, gains, [settings[best]])
    loops.variance = float(errors[best]) + 1e-30
    return loops


class Bins:
    """The bins from symbol number `first` on, raw or as given. `known` has their first rows."""

    def __init__(
        self, source: Timing | np.ndarray, grid: OFDM, first: int, known: np.ndarray
    ) -> None:
        self.grid, self.first, self.trained, self.timing = grid, first, len(known), None
        if isinstance(source, Timing):
            self.timing = replace(source).move(first)
        else:
            late, turn = drift(grid, source[: len(known)] * known.conj())
            times = np.arange(len(source))[:, None]
            self.bins = source * np.exp(1j * times * (late * slopes(grid) - turn))
        self.unit = np.ones(1)
        head, known = self(0, min(len(known), _TRIED)), known[:_TRIED]
        # Without their mean delay, the gains stay smooth across a gap between the carriers.
        turns = np.median(mean_delays(grid, heard_gains(head, known, 0.2))) * slopes(grid)
        self.unit = (np.mean(np.abs(head) ** 2) ** 0.5 + 1e-300) * np.exp(-1j * turns)

    def __call__(self, start: int, count: int) -> np.ndarray:
        if self.timing:
            return self.timing.bins(self.first + start, count) / self.unit
        return self.bins[start : start + count] / self.unit

    def relock(self, loops: _Loops, sent: np.ndarray, start: int, is_searched: bool) -> None:
        """Find the rows of x from `start` on, and set the delay and the phase by the first few."""
        timing, row = self.timing, self.first + start
        if timing and is_searched:
            match = acquire(timing.series, self.grid, sent, timing.period, row)
            timing.time = match.move(timing.k).time if match else timing.time
        due = loops.gains * sent[row : row + _SURELY_LOST]
        for _ in range(2):
            turns = np.exp(1j * (loops.delay[0] * loops.slopes - loops.phase[0]))
            matches = (self(start, len(due)) * due.conj() * turns).sum(0)
            late, total = ramp(self.grid, matches, self.grid.fft_size / 2)
            loops.phase = loops.phase + np.angle(total) + late * loops.slopes.mean()
            loops.delay = loops.delay + late
            if timing:
                _take_over(timing, loops)


def track(read: Bins, known: np.ndarray, alphabet: Alphabet, sent: np.ndarray | None) -> Tracked:
    """Follow the symbols for which `known` has what was sent, or zero.

    `sent` is all of x, from number 0 on. It only tells where the lock is lost, and regains it.
    """
    grid, first, timing, count = read.grid, read.first, read.timing, min(read.trained, _TRIED)
    loops = _tuned(read, known[:count], alphabet)
    early = np.flatnonzero(is_sent := (known != EMPTY).any(1))[:count]
    powers = _powers(read, known, alphabet)[is_sent]
    levels = symbol_levels(powers, _AUDIBLE * loops.noise + 1e-30)[is_sent.cumsum() - 1]
    bins, gains = np.zeros((2, *known.shape), np.complex64)
    (times, phases, fits), centre, steering = np.zeros((3, len(known))), None, 0.0
    is_lost, failures = np.zeros(len(known), bool), 0
    for start in range(0, len(known), _BLOCK):
        rows, before = range(start, stop := min(start + _BLOCK, len(known))), copy.copy(loops)
        for row, y in zip(rows, read(start, len(rows)) / levels[rows, None], strict=True):
            shares = alphabet.shares_at(first + row)
            bins[row], gains[row], _ = loops.step(y, known[row], alphabet.points, shares)
            times[row], phases[row] = loops.delay.item(), loops.phase.item()
            if timing:
                timing.move(first + row)
                times[row], phases[row] = times[row] + timing.time, phases[row] + timing.phase
        if sent is not None:
            due = gains[rows] * sent[first + start : first + stop]
            sizes = np.linalg.norm(bins[rows], axis=1) * np.linalg.norm(due, axis=1)
            fits[rows] = (bins[rows] * due.conj()).sum(1).real / (sizes + 1e-30)
            usual = np.median(fits[early[early < stop]])
            is_wrong = (fits[rows] < usual / 2) & (usual > 4 / len(grid.carriers) ** 0.5)
            is_wrong &= is_sent[rows]
            is_lost[rows] = failures and np.logical_or.accumulate(is_wrong[::-1])[::-1]
            if failures := (failures + 1) * bool(start and is_wrong[-_SURELY_LOST:].all()):
                is_lost[start - _SURELY_LOST : stop], loops = True, before
                if stop < len(known):
                    ahead = sent[: first + min(len(known), stop + _SEARCHED * failures)]
                    read.relock(loops, ahead, stop, failures.bit_count() == 1)
                continue
        if not timing:
            continue
        _take_over(timing, loops)
        # Gains that change would follow a wrong clock out of the window, but for this pull.
        if stop <= read.trained or loops.is_steady:
            continue
        if centre is None:
            centre = float(mean_delays(grid, gains[max(0, start - 1024) : stop]).mean())
        else:
            late = np.clip(mean_delays(grid, gains[start:stop]).mean() - centre, -8, 8)
            memory = max(8 * _BLOCK, min(stop, _LONGEST_MEMORY))
            change = 4 * late / memory - steering + 6 * late * _BLOCK / memory**2
            timing.period, steering = timing.period * (1 + change / grid.length), 4 * late / memory
    noise = min(loops.noise, loops.variance)
    error = max(loops.variance - noise, noise / 50)
    return Tracked(bins, gains, noise, error, times, phases, is_lost, first)


def _powers(read: Bins, known: np.ndarray, alphabet: Alphabet) -> np.ndarray:
    """Each symbol's power gain. It shows the steps that decisions could not follow."""
    heard, due = np.zeros((2, *known.shape), np.float32)
    for start in range(0, len(known), _TRIED):
        cells = known[rows := slice(start, start + _TRIED)]
        shares = alphabet.shares_at(read.first + start + np.arange(len(cells)))
        due[rows] = np.where(cells, np.abs(cells) ** 2, shares @ np.abs(alphabet.points) ** 2)
        heard[rows] = np.abs(read(start, len(cells))) ** 2 * (cells != EMPTY)
    # Carriers differ in their gains, so a change of those in use would pass for a step.
    gains = heard.sum(0) / (due.sum(0) + 1e-30)
    return heard.sum(1) / (due @ gains + 1e-30) * (heard.sum() / due.sum())


def _take_over(timing: Timing, loops: _Loops) -> None:
    """Move the loops' corrections to the samples, so that no carrier leaks into the next."""
    step = timing.grid.length * timing.period
    timing.time += (late := loops.delay.item() * timing.period)
    timing.phase += late * timing.frequency
    timing.period *= 1 + loops.drift.item() / timing.grid.length
    loops.delay, loops.drift = 0 * loops.delay, 0 * loops.drift
    if timing.series.is_complex:
        timing.phase += loops.phase.item()
        timing.frequency += loops.turn.item() / step
        loops.phase, loops.turn = 0 * loops.phase, 0 * loops.turn


def _packet(row: np.ndarray, sent: np.ndarray, grid: OFDM, period: float) -> np.ndarray:
    """A packet's bins, or zeros. x only finds its start and its carrier's offset."""
    bare, size = OFDM(grid.fft_size, grid.cyclic_prefix, grid.carriers), len(sent)
    if row.shape == sent.shape:
        return row * np.exp(-1j * drift(grid, row * sent.conj(), 0)[1] * np.arange(size))[:, None]
    if not (timing := acquire(Series.of(row), bare, sent, period)):
        return 0 * sent
    timing.time -= (early := min(grid.prefixes) // 4) * period  # before any early echo
    timing.tune(timing.bins(0, size) * sent.conj())
    is_whole = timing.span(size) == (0, size)
    return timing.bins(0, size) * np.exp(1j * early * slopes(grid)) * is_whole


def track_packets(
    y: np.ndarray, grid: OFDM, known: np.ndarray, sent: np.ndarray, period: float, trained: int
) -> tuple[Tracked, GainPrior]:
    """For packets, one a row: their gains by their pilots, and a prior from the first `trained`."""
    shape = len(y), -1, len(grid.carriers)
    known, sent = known.reshape(shape), sent.reshape(shape)
    bins = np.stack([_packet(*pair, grid, period) for pair in zip(y, sent, strict=True)])
    powers = np.mean(np.abs(bins) ** 2, (1, 2))
    bins /= np.sqrt(powers + 1e-300)[:, None, None]
    seen = heard_gains(bins, sent)[:trained][powers[:trained] > 0]
    if len(seen) < 3 or not (prior := GainPrior.of_slots(torch.from_numpy(seen).to(torch.cfloat))):
        raise InputError(
            f"x was found in {len(seen)} of the {trained} packets for training. Check fft_size, "
            "cyclic_prefix, the order of carriers, and that x and y have their packets in one order"
        )
    gains = (bins * known.conj()).sum(1) / ((np.abs(known) ** 2).sum(1) + 1e-9)
    noise = float(np.median(np.abs(np.diff(seen, axis=1)) ** 2)) / 2 + 1e-6
    rows, size = np.concatenate(bins), bins.shape[1]
    guess, still, is_lost = gains.repeat(size, 0), np.zeros(len(rows)), (powers == 0).repeat(size)
    return Tracked(rows, guess, noise, noise, still, still, is_lost, 0, size), prior
