"""The sections of a band of drifts, as `models.drift_band.Band` defines them.

A step's matrix has only a few diagonals, so it is kept as a list of its entries.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels.jit import inline, kernel
from neuralpolar.backends.kernels.threads import in_threads


class Frames(NamedTuple):
    """The arrays of a `Band`, with the frames first."""

    gauge: np.ndarray  # [frames, steps + 1, drift, state], and NaN outside the band
    starts: np.ndarray  # [frames, steps + 1]
    edges: np.ndarray  # [frames, steps + drifts, bit, outputs read]
    laws: np.ndarray  # [steps, bit, state, next state]
    positions: np.ndarray


@inline
def _list_entries(
    band: Frames, frame: int, step: int, bit: int, width: int, ends: np.ndarray, weights: np.ndarray
) -> int:
    """Store the start state, end state and weight of each entry, and return their number."""
    gauge, edges, laws = band.gauge, band.edges, band.laws
    (drifts, states), count = gauge.shape[2:], 0
    start, next_start = band.starts[frame, step], band.starts[frame, step + 1]
    for drift in range(start, min(start + width, drifts)):
        stop = min(drift - 1 + edges.shape[3], next_start + width, drifts)
        for target in range(max(drift - 1, next_start), stop):
            edge = edges[frame, step + drift, bit, target - drift + 1]
            for state in range(states):
                for later in range(states):
                    before = gauge[frame, step, drift, state]
                    change = gauge[frame, step + 1, target, later] - before
                    weight = change + edge + laws[step, bit, state, later]
                    if weight > -746:  # it is neither NaN nor zero as a double
                        ends[count, 0] = (drift - start) * states + state
                        ends[count, 1] = (target - next_start) * states + later
                        weights[count] = np.exp(weight)
                        count += 1
    return count


@kernel
def _sections(band: Frames, out: np.ndarray, first: int, stop: int, tiny: float) -> None:
    n, size, states = out.shape[1], out.shape[3], band.gauge.shape[3]
    width, most, floor = size // states, size * states * band.edges.shape[3], np.log(tiny)
    ends, weights = np.empty((most, 2), np.uintp), np.empty(most)
    symbols = out.shape[2]
    product = np.empty((size, symbols * size))  # [end, (symbol, start)]
    spare = np.empty_like(product)
    for frame in range(first, stop):
        for i in range(n):
            product.fill(0)
            step = band.positions[i]
            for bit in range(symbols):
                for j in range(_list_entries(band, frame, step, bit, width, ends, weights)):
                    product[ends[j, 1], bit * size + np.intp(ends[j, 0])] = weights[j]
            for guard in range(step + 1, band.positions[min(i + 1, n - 1)]):
                spare.fill(0)
                for j in range(_list_entries(band, frame, guard, 0, width, ends, weights)):
                    start, end, weight = ends[j, 0], ends[j, 1], weights[j]
                    for column in range(symbols * size):
                        spare[end, column] += weight * product[start, column]
                product, spare = spare, product
            for bit in range(symbols):
                for row in range(size):
                    for column in range(size):
                        value = product[column, bit * size + row]
                        out[frame, i, bit, row, column] = np.log(value) if value > tiny else floor


def log_sections(band: Frames, width: int) -> np.ndarray:
    frames, size = len(band.gauge), width * band.gauge.shape[3]
    out = np.empty((frames, len(band.positions), band.edges.shape[2], size, size), band.gauge.dtype)
    tiny = float(np.finfo(out.dtype).tiny)
    in_threads(lambda _, first, stop: _sections(band, out, first, stop, tiny), frames, 1)
    return out
