"""A front end's kernels: reading between samples, and following the carrier, gain and clock.

A signal is ``[column, real or imaginary, time]`` in float32. A `table` has a row of taps for each
fraction of a sample, in whole vectors, with the time at their middle.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import inline, kernel, routine
from neuralpolar.backends.kernels.vectors import simd
from neuralpolar.backends.kernels.vectors.functions import Floats, Pointer, exp_minus, full, minimum
from neuralpolar.backends.kernels.vectors.memory import at, lanes, load, on_stack, pointer
from neuralpolar.backends.kernels.vectors.simd import fma, sum_of_lanes

LOOK_AHEAD = 96
# A symbol this many noise variances from every point says nothing of the phase.
_WILD = 12.0
# The slope of a difference across one symbol, over that of the pulse.
_SLOPE = 1.27
_FAR = 1e9
# Where a lock's numbers lie. The last three are the covariances of the phase and its slope.
_TIME, _PERIOD, _PHASE, _FREQUENCY, _GAIN, _BLOCKS, _COVARIANCE = range(7)


@inline
def _read(signal: np.ndarray, column: int, time: float, table: np.ndarray) -> complex:
    """A time outside the signal gives what is at its end."""
    (rows, taps), length = table.shape, signal.shape[2]
    time = min(max(taps // 2, time), length - taps // 2 - 1)
    whole = int(time)
    row = at(pointer(table), int((time - whole) * (rows - 1) + 0.5) * taps)
    window = at(pointer(signal), 2 * column * length + whole - taps // 2 + 1)
    real = imaginary = full(0)
    for tap in range(0, taps, LANES):
        real = fma(load(at(row, tap)), load(at(window, tap)), real)
        imaginary = fma(load(at(row, tap)), load(at(window, length + tap)), imaginary)
    return complex(sum_of_lanes(real), sum_of_lanes(imaginary))


@kernel
def interpolate(signal: np.ndarray, times: np.ndarray, table: np.ndarray) -> np.ndarray:
    """``[time, column]``."""
    out = np.empty((len(times), len(signal)), np.complex64)
    for i in range(len(times)):
        for column in range(len(signal)):
            out[i, column] = _read(signal, column, times[i], table)
    return out


@routine
def filtered(
    signal: np.ndarray, table: np.ndarray, taps: np.ndarray, grid: tuple, count: int
) -> np.ndarray:
    """``[2, count, streams]``: what the two halves of `FrontEnd.taps` make of `count` windows.

    The windows are one sample of the `grid` apart. That gives the first sample's time, the spacing,
    the first sample's phase, the phase's step, and the gain.
    """
    (_, reach, columns, streams), (time, spacing, phase, turn, gain) = taps.shape, grid
    samples = np.zeros((columns, 2, count + reach + LANES), np.float32)
    factor, step = gain * np.exp(-1j * phase), np.exp(-1j * turn)
    for i in range(count + reach - 1):
        for column in range(columns):
            value = factor * _read(signal, column, time + i * spacing, table)
            samples[column, 0, i], samples[column, 1, i] = value.real, value.imag
        factor *= step

    out, sums, length = np.empty((2, count, streams), np.complex128), on_stack(4), samples.shape[2]
    for stream in range(streams):
        for first in range(0, count, LANES):
            a = b = c = d = full(0)
            for column in range(columns):
                window = at(pointer(samples), 2 * column * length + first)
                for tap in range(reach):
                    real, imaginary = load(at(window, tap)), load(at(window, length + tap))
                    direct, image = taps[0, tap, column, stream], taps[1, tap, column, stream]
                    a = fma(real, direct.real, fma(imaginary, -direct.imag, a))
                    b = fma(real, direct.imag, fma(imaginary, direct.real, b))
                    c = fma(real, image.real, fma(imaginary, image.imag, c))
                    d = fma(real, image.imag, fma(imaginary, -image.real, d))
            sums[0], sums[1], sums[2], sums[3] = a, b, c, d
            for half in range(2):
                parts = lanes(at(sums, 2 * half))
                for i in range(min(LANES, count - first)):
                    out[half, first + i, stream] = complex(parts[i], parts[LANES + i])
    samples[0, 0, 0] = 0  # this keeps the array alive under its pointer
    return out


class Loops(NamedTuple):
    """A `FrontEnd`, with the `points` ``[streams, 3, labels]`` in whole vectors.

    Each has its two parts, and the nats by which it is rarer than the commonest.

    The loops settle to a pace for blocks of `block` symbols.
    """

    taps: np.ndarray
    points: np.ndarray
    noise: np.ndarray
    phase_variance: float
    has_carrier: bool
    step: int
    block: int


def in_vectors(points: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
    costs = 0 * points.real if shares is None else np.log(shares.max(1, keepdims=True) / shares)
    parts, spare = np.stack([points.real, points.imag, costs], 1), -points.shape[1] % LANES
    return np.pad(parts, ((0, 0), (0, 0), (0, spare)), constant_values=_FAR).astype(np.float32)


@kernel
def around(
    front: Loops, signal: np.ndarray, table: np.ndarray, lock: np.ndarray, first: int, count: int
) -> np.ndarray:
    """z's two parts for `count` symbols from the lock's `first` on, and a sample more each side."""
    step = front.step
    ahead = first - front.taps.shape[1] // step // 2 - 1 / step
    time, phase = lock[_TIME] + ahead * lock[_PERIOD], lock[_PHASE] + ahead * lock[_FREQUENCY]
    grid = time, lock[_PERIOD] / step, phase, lock[_FREQUENCY] / step, lock[_GAIN]
    return filtered(signal, table, front.taps, grid, count * step + 2)


@inline
def _power(z: complex) -> float:
    return z.real**2 + z.imag**2


@routine
def activity(noise: np.ndarray, z: np.ndarray) -> np.ndarray:
    """How much the best stream changes at each symbol. Without a signal its mean is below one."""
    best, changes = noise.argmin(), np.empty(len(z))
    for k in range(len(z)):
        changes[k] = _power(z[k, best] - z[abs(k - 1), best]) / (1.2 * noise[best] + 0.3)
    return changes


@routine
def _faded(noise: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The symbols within half a window of one in whose window the signal hardly changes."""
    count, is_faded = len(z), np.zeros(len(z), np.bool_)
    size = int(64 * (1 + noise[noise.argmin()]) ** 2)
    sums = activity(noise, z)
    for k in range(1, count):
        sums[k] += sums[k - 1]
    for k in range(count * (size <= count)):
        start = min(max(0, k - size // 2), count - size)
        if sums[start + size - 1] - (sums[start - 1] if start else 0) < size:
            for near in range(max(0, k - size // 2), min(count, k + (size + 1) // 2 + 1)):
                is_faded[near] = True
    return is_faded


@inline
def _turned_back(phase: float) -> complex:
    """exp(-i phase). Within a block the phase is small, and a series is three times as fast."""
    if abs(phase) > 0.25:
        return complex(np.cos(phase), -np.sin(phase))
    square = phase * phase
    cosine = (1 - square / 2) + square**2 * (1 / 24 - square * (1 / 720))
    return complex(cosine, phase * ((square * (1 / 6) - 1) - square**2 * (1 / 120)))


@inline
def _distances(points: Pointer, labels: int, first: int, seen: complex, scale: float) -> Floats:
    real = load(at(points, first)) - seen.real
    imaginary = load(at(points, labels + first)) - seen.imag
    rarity = load(at(points, 2 * labels + first))
    return simd.fma(real, real, imaginary * imaginary) * scale + rarity


@inline
def _decided(front: Loops, stream: int, seen: complex, scale: float) -> tuple[complex, float]:
    """The posterior mean and mean square. The latter is NaN for a symbol far from every point."""
    labels, least = front.points.shape[2], full(np.inf)
    points = at(pointer(front.points), 3 * stream * labels)
    for first in range(0, labels, LANES):
        least = minimum(_distances(points, labels, first, seen, scale), least)
    # Floats that are not negative sort as integers do.
    nearest = np.int32(simd.least_lane(simd.view_as_integers(least)))
    total = reals = imaginaries = energies = full(0)
    for first in range(0, labels, LANES):
        floor = simd.view_as_floats(simd.splat(nearest))
        excess = _distances(points, labels, first, seen, scale) - floor
        share = simd.where(excess < _WILD, exp_minus(minimum(excess, _WILD)), 0)
        real, imaginary = load(at(points, first)), load(at(points, labels + first))
        total = total + share
        energies = simd.fma(share, simd.fma(real, real, imaginary * imaginary), energies)
        reals, imaginaries = simd.fma(share, real, reals), simd.fma(share, imaginary, imaginaries)
    if not np.int32(nearest).view(np.float32) <= _WILD + 0.05 * scale:
        return 0j, np.nan
    weight = 1 / simd.sum_of_lanes(total)
    mean = complex(weight * simd.sum_of_lanes(reals), weight * simd.sum_of_lanes(imaginaries))
    return mean, weight * simd.sum_of_lanes(energies)


@routine
def _follow_phase(
    front: Loops, z: np.ndarray, is_faded: np.ndarray, known: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Kalman smoother for the phase and its slope, driven by known symbols or soft decisions.

    Args:
        z: ``[2, symbols, streams]``. The part from the conjugate samples turns the other way.
        known: What was sent, for all but the symbols that are looked ahead to; NaN if not known.
        state: The phase, the slope, and their covariances pp, ps and ss. It is left as it was
            after the symbols of `known`.

    Returns:
        The phases, and each symbol's posterior mean and mean square, which are 0 if it is unused.
    """
    _, count, streams = z.shape
    phases, slopes, trust = np.empty(count), np.empty(count), np.empty(count)
    means, energies = np.zeros((count, streams), np.complex128), np.zeros((count, streams))
    phase, slope, pp, ps, ss = state[0], state[1], state[2], state[3], state[4]
    phase_variance = front.phase_variance * front.has_carrier
    drift = (1e-5 * front.phase_variance + 1e-14) * front.has_carrier
    moving = whole = 0.0
    for k in range(count):
        for stream in range(0 if is_faded[k] else streams):
            moving += _power(z[0, k, stream] - z[1, k, stream])
            whole += _power(z[0, k, stream] + z[1, k, stream])
    lever = moving / (whole + 1e-30)
    for k in range(count):
        turn, score, weight = _turned_back(phase), 0.0, 0.0
        for stream in range(0 if is_faded[k] else streams):
            direct, image = z[0, k, stream] * turn, z[1, k, stream] * np.conj(turn)
            # The likelihood is exp(-scale distance^2).
            seen, scale = direct + image, 1 / (front.noise[stream] * (2 - front.has_carrier))
            mean, energy = 0j, np.nan
            if k < len(known):
                mean, energy = known[k, stream], _power(known[k, stream])
            if np.isnan(energy):
                mean, energy = _decided(front, stream, seen, scale)
            elif not _power(seen - mean) <= _WILD / scale + 4 * energy:
                continue
            if not np.isnan(energy):
                means[k, stream], energies[k, stream] = mean, energy
                score += 2 * scale * ((direct - image) * np.conj(mean - seen)).imag
                weight += 2 * scale * lever * energy
        shrink = 1 / (1 + weight * pp)
        phase, slope = phase + pp * score * shrink, slope + ps * score * shrink
        pp, ps, ss = pp * shrink, ps * shrink, ss - ps * ps * shrink * weight
        phases[k], slopes[k], trust[k] = phase, slope, pp / (pp + phase_variance + 1e-30)
        phase, pp, ps, ss = phase + slope, pp + 2 * ps + ss + phase_variance, ps + ss, ss + drift
        if k + 1 == len(known):
            state[0], state[1], state[2], state[3], state[4] = phase, slope, pp, ps, ss
    for k in range(count - 2, -1, -1):
        phases[k] += trust[k] * (phases[k + 1] - phases[k] - slopes[k])
    return phases, means, energies


@inline
def _joined(parts: np.ndarray, sample: int, stream: int, turn: complex) -> complex:
    return parts[0, sample, stream] * turn + parts[1, sample, stream] * np.conj(turn)


@routine
def _steer(front: Loops, lock: np.ndarray, sums: tuple, kept: int, way: int) -> None:
    """The loops start fast, and settle to a pace at which noise hardly moves them."""
    used, heard, due, error, power = sums
    share = used / len(front.noise) / front.block
    if share <= 0.2:
        return
    lock[_BLOCKS] += 1
    pace = max(2 / (lock[_BLOCKS] + 2), 0.2 * share)
    lock[_GAIN] /= 1 + pace / 2 * min(max(heard / due - 1, -0.5), 0.5)
    if front.step > 1:
        shift = lock[_PERIOD] * min(max(error / (_SLOPE * power + 1e-30), -0.3), 0.3)
        lock[_TIME] += min(1, 1.5 * pace) * shift
        if lock[_BLOCKS] > 1:
            lock[_PERIOD] += way * pace**2 / 2 * shift / max(kept, front.block // 2)


@kernel
def follow(
    front: Loops,
    signal: np.ndarray,
    table: np.ndarray,
    lock: np.ndarray,
    known: np.ndarray,
    tracks: tuple,
    way: int,
    size: int,
) -> None:
    """Fill the arrays of `Tracks` in blocks of `size` symbols, and move the lock past them."""
    times, phases, frequencies, gains, is_faded, views = tracks
    (total, streams), step, blocks = known.shape, front.step, -(-len(known) // size)
    for block in range(blocks):
        start = size * (block if way > 0 else blocks - 1 - block)
        kept = min(size, total - start)
        # From here on, k counts in the direction of travel.
        count, back = kept + LOOK_AHEAD, int(way < 0)
        parts = around(front, signal, table, lock, -back * count, count)
        middle, row = 1 + back * (count - 1) * step, start + back * (kept - 1)
        z = np.empty((3, count, streams), np.complex128)
        for k in range(count):
            sample = middle + way * k * step
            for stream in range(streams):
                direct, image = parts[0, sample, stream], parts[1, sample, stream]
                z[0, k, stream], z[1, k, stream], z[2, k, stream] = direct, image, direct + image
        state, faded = np.zeros(5), _faded(front.noise, z[2])
        for i in range(3):
            state[2 + i] = lock[_COVARIANCE + i] * front.has_carrier
        guide = known[start : start + kept][::way]
        residuals, means, energies = _follow_phase(front, z[:2], faded, guide, state)

        used = heard = due = error = power = 0.0
        for k in range(kept):
            i, ahead, turn = row + way * k, way * k - back, _turned_back(residuals[k])
            times[i], gains[i] = lock[_TIME] + ahead * lock[_PERIOD], lock[_GAIN]
            phases[i] = lock[_PHASE] + ahead * lock[_FREQUENCY] + residuals[k]
            frequencies[i], is_faded[i] = lock[_FREQUENCY], faded[k]
            sample = middle + way * k * step
            for stream in range(streams):
                views[i, stream] = seen = _joined(parts, sample, stream, turn)
                if energies[k, stream] > 0:
                    weight, mean = 1 / front.noise[stream], means[k, stream]
                    used, due = used + 1, due + weight * energies[k, stream]
                    heard += weight * (seen * np.conj(mean)).real
                    slope = _joined(parts, sample + 1, stream, turn)
                    slope -= _joined(parts, sample - 1, stream, turn)
                    shrink = 1 / (1 + front.noise[stream])
                    error += weight * ((mean - seen * shrink) * np.conj(slope)).real
                    power += weight * shrink * _power(slope)
        lock[_TIME] += way * kept * lock[_PERIOD]
        lock[_PHASE] += way * kept * lock[_FREQUENCY] + state[0]
        lock[_FREQUENCY] += way * state[1]
        for i in range(3):
            lock[_COVARIANCE + i] = state[2 + i]
        _steer(front, lock, (used, heard, due, error, power), kept, way)
