"""The equalisers' passes over samples: scaling them, weighing points, and a shortener's search."""

from collections.abc import Sequence

import numpy as np

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import inline, kernel
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.functions import (
    Floats,
    Pointer,
    exp_minus,
    full,
    log1p,
    maximum,
    minimum,
)
from neuralpolar.backends.kernels.vectors.memory import (
    at,
    lanes,
    load,
    pointer,
    store,
    vectors,
    workspace,
)
from neuralpolar.backends.kernels.vectors.simd import fma, where

_TERMS_FOR_A_THREAD = 2**17
_VALUES_FOR_A_THREAD = 2**16


@kernel
def _weigh(
    metric: tuple, buffers: np.ndarray, z: np.ndarray, scales: np.ndarray, sums: np.ndarray
) -> None:
    points, table, power, least = metric
    (labels, axes), outputs, inputs = points.shape, table.shape[1], vectors(buffers)
    shares, total = at(inputs, axes + 1), at(inputs, axes + 1 + labels)
    for first in range(0, len(z), LANES):
        count = min(LANES, len(z) - first)
        for lane in range(count):
            lanes(inputs)[axes * LANES + lane] = scales[first + lane]
            for axis in range(axes):
                lanes(inputs)[axis * LANES + lane] = z[first + lane, axis]
        scale, broken = 1 / inputs[axes], full(0)
        for label in range(labels):
            distance = full(0)
            for axis in range(axes):
                gap = inputs[axis] - pointer(points)[label * axes + axis]
                distance = fma(gap, gap, distance)
            shares[label] = distance * scale
        broken = where(shares[0] != shares[0], shares[0], broken)  # NaN must come through
        for label in range(labels):
            shares[label] = minimum(log1p(minimum(shares[label], 1e30)) * power, 50)
        for label in range(labels):
            shares[label] = exp_minus(shares[label]) + least
        for output in range(outputs):
            weighed = broken
            for label in range(labels):
                weighed = fma(shares[label], pointer(table)[label * outputs + output], weighed)
            total[0] = weighed
            for lane in range(count):
                sums[first + lane, output] = lanes(total)[lane]


def weigh(metric: tuple, z: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """`Receiver.weighed` for one stream. `metric` is its points, table, power and floor."""
    points, table = metric[:2]
    sums = np.empty((len(z), table.shape[1]), np.float32)

    def share(_: int, start: int, stop: int) -> None:
        buffers = workspace(sum(points.shape) + 2, np.float32, np.ones)
        _weigh(metric, buffers, z[start:stop], scales[start:stop], sums[start:stop])

    in_threads(share, len(z), LANES * max(1, _TERMS_FOR_A_THREAD // (LANES * len(points))))
    return sums


@kernel
def _scale(values: np.ndarray, moments: tuple, limit: float, out: np.ndarray) -> None:
    mean, scale = moments
    for row in range(len(values)):
        for column in range(len(mean)):
            value = (values[row, column] - mean[column]) / scale[column]
            out[row, column] = -limit if value < -limit else limit if value > limit else value


def scaled(values: np.ndarray, moments: tuple, limit: float) -> np.ndarray:
    """`Scaled.scaled` in one pass, into float32. `moments` is each column's mean and scale."""
    out = np.empty(values.shape, np.float32)

    def share(_: int, start: int, stop: int) -> None:
        _scale(values[start:stop], moments, limit, out[start:stop])

    in_threads(share, len(values), -(-_VALUES_FOR_A_THREAD // values.shape[1]))
    return out


@inline
def _rescale(weights: Pointer, size: int, floor: float) -> None:
    total = full(0)
    for i in range(size):
        total = total + weights[i]
    scale = 1 / total
    for i in range(size):
        weights[i] = maximum(weights[i] * scale, floor)


@inline
def _likelihood(residual: Floats, least: float) -> Floats:
    return exp_minus(minimum(residual * residual, 40)) + least


@kernel
def search_lanes(
    inputs: tuple, outputs: tuple, buffers: np.ndarray, lane: int, least: float, floor: float
) -> None:
    centres, heads, tails, scales = inputs
    (n, frames), size, count = centres.shape, heads.shape[1], tails.shape[1]
    states, bits, half = at(pointer(outputs[0]), lane), at(pointer(outputs[1]), lane), size // 2
    weights = vectors(buffers)
    spare = at(vectors(buffers), size)
    shares = at(vectors(buffers), 2 * size)
    older, newer = at(shares, size), at(shares, size + count * size)
    for i in range(size):
        weights[i] = full(1)
    for i in range(count * size):
        older[i] = full(0)
    for time in range(n):
        centre, scale = load(at(pointer(centres), time * frames + lane)), scales[time]
        for state in range(size):
            predicted = centre + heads[time, state]
            for lag in range(count):
                predicted = fma(older[state * count + lag], tails[time, lag], predicted)
            store(at(states, (time * size + state) * frames), weights[state])
            for bit in range(2):
                likelihood = _likelihood((predicted - (1 - 2 * bit)) * scale, least)
                store(at(bits, ((2 * time + bit) * size + state) * frames), likelihood)
                edge, after = likelihood * weights[state], bit * half + state // 2
                spare[after] = spare[after] + edge if state & 1 else edge
                shares[after] = edge
        for after in range(size if count else 0):
            share, pair = shares[after] / spare[after], at(older, 2 * (after % half) * count)
            newer[after * count] = fma(share, -2, 1)
            for lag in range(count - 1):
                change = pair[count + lag] - pair[lag]
                newer[after * count + lag + 1] = fma(change, share, pair[lag])
        weights, spare, older, newer = spare, weights, newer, older
        _rescale(weights, size, floor)

    for i in range(size):
        weights[i] = full(1)
    for time in range(n - 1, -1, -1):
        for state in range(size):
            zeros = at(bits, (2 * time * size + state) * frames)
            ones = at(zeros, size * frames)
            zero, one = load(zeros) * weights[state // 2], load(ones) * weights[half + state // 2]
            total = spare[state] = zero + one
            store(zeros, maximum(zero / total, floor))
            store(ones, maximum(one / total, floor))
        weights, spare = spare, weights
        _rescale(weights, size, floor)
        for state in range(size):
            shares[state] = load(at(states, (time * size + state) * frames)) * weights[state]
        _rescale(shares, size, floor)
        for state in range(size):
            store(at(states, (time * size + state) * frames), shares[state])


def search(
    arguments: Sequence[np.ndarray], least: float, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The fields of a `Chain`. The arguments are those of `shortener.search`, in float32."""
    centres, heads, tails, scales = arguments
    (n, frames), size = centres.shape, heads.shape[1]
    lanes = frames + -frames % LANES
    padded = np.pad(centres, ((0, 0), (0, lanes - frames)))
    inputs = tuple(map(np.ascontiguousarray, (padded, heads, tails, scales)))
    outputs = np.empty((n, size, lanes), np.float32), np.empty((n, 2, size, lanes), np.float32)

    def task(_: int, start: int, stop: int) -> None:
        buffers = workspace((3 + 2 * tails.shape[1]) * size, np.float32)
        for lane in range(start, stop, LANES):
            search_lanes(inputs, outputs, buffers, lane, least, floor)

    in_threads(task, lanes, LANES)
    return outputs[0][..., :frames], outputs[1][..., :frames]
