"""Reading a signal between its samples, and filtering what was read.

A signal is ``[column, real or imaginary, time]`` in float32. A `table` has a row of taps for each
fraction of a sample, in whole vectors, with the time at their middle.
"""

import numpy as np

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import inline, kernel, routine
from neuralpolar.backends.kernels.vectors.functions import full
from neuralpolar.backends.kernels.vectors.memory import at, lanes, load, on_stack, pointer
from neuralpolar.backends.kernels.vectors.simd import fma, sum_of_lanes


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
