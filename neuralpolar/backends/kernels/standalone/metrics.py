"""`Equaliser.weighed` for one stream, with a symbol in each lane."""

import numpy as np

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import kernel
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.functions import exp_minus, full, log1p, minimum
from neuralpolar.backends.kernels.vectors.memory import at, lanes, pointer, vectors, workspace
from neuralpolar.backends.kernels.vectors.simd import fma, where

_TERMS_FOR_A_THREAD = 2**17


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
    """`metric` is the points, the table, the Student-t power and the least likelihood."""
    points, table = metric[:2]
    sums = np.empty((len(z), table.shape[1]), np.float32)

    def share(_: int, start: int, stop: int) -> None:
        buffers = workspace(sum(points.shape) + 2, np.float32, np.ones)
        _weigh(metric, buffers, z[start:stop], scales[start:stop], sums[start:stop])

    in_threads(share, len(z), LANES * max(1, _TERMS_FOR_A_THREAD // (LANES * len(points))))
    return sums
