"""`shortener.Chain.lumped` in one pass, a section at a time."""

import numpy as np

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import kernel, routine
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors import memory, simd
from neuralpolar.backends.kernels.vectors.functions import Pointer, full, log, minimum
from neuralpolar.backends.kernels.vectors.memory import at, keys, lanes, pointer


@routine
def _place(weights: Pointer, size: int, count: int, places: Pointer, spare: Pointer) -> None:
    """The likeliest states get a place each. Of two that nearly tie, the first does."""
    shared = size if count == size else max(1, count // 4)
    for state in range(size):
        places[state] = state * shared >> simd.trailing_zeros(size)
        keys(spare)[state] = -(keys(weights)[state] | 255) + state
    for state in range(size, LANES):
        keys(spare)[state] = 1
    for place in range(shared, count):
        best = simd.view_as_integers(spare[0])
        for i in range(1, size // LANES):
            best = minimum(simd.view_as_integers(spare[i]), best)
        key = simd.least_lane(best)
        for i in range(max(1, size // LANES)):
            is_taken = simd.view_as_integers(spare[i]) == key
            spare[i] = simd.where(is_taken, full(1), spare[i])
        places[key - 1 & 255] = place


def scratch_for(size: int, count: int) -> int:
    """The vectors that `lump` needs."""
    return size + 4 * -(-max(size, count) // LANES) + -(-2 * count**2 // LANES)


@routine
def lump(chain: tuple, sizes: tuple, floor: float, sections: Pointer, spare: Pointer) -> None:
    """For up to 16 frames. The `chain` is its states, its bits and the gains, frames last."""
    (states, bits, gains), (frames, stride, n, size, count) = chain, sizes
    span, plane = (size + LANES - 1) // LANES, count * count
    weights, masses = at(spare, size), lanes(at(spare, size + span))
    places, sums = keys(at(spare, size + 2 * span)), at(spare, size + 4 * span)
    for step in range(n + 1):  # the first only finds the places that follow the last section
        time = n - step if step else 0
        for frame in range(frames):
            following = at(keys(spare), frame * size)
            for state in range(size):
                lanes(weights)[state] = states[(time * size + state) * stride + frame]
                masses[state] = 0
            _place(weights, size, count, places, at(spare, size + 3 * span))
            for state in range(size):
                masses[places[state]] += lanes(weights)[state]
            for i in range((2 * plane + LANES - 1) // LANES):
                sums[i] = full(floor)
            for state in range(size if step else 0):
                share = lanes(weights)[state] / (masses[places[state]] if time else np.float32(1))
                for bit in range(2):
                    cell = bit * plane + places[state] * count + following[bit * size + state >> 1]
                    edge = bits[((2 * time + bit) * size + state) * stride + frame]
                    lanes(sums)[cell] += edge * share
            for state in range(size):
                following[state] = places[state]
            trust, lean = gains[2 * time * stride + frame], gains[(2 * time + 1) * stride + frame]
            section = at(sections, (frame * n + time) * 2 * plane)
            for i in range((2 * plane + LANES - 1) // LANES):
                offsets = simd.where(simd.lane_numbers() < plane - i * LANES, full(lean), -lean)
                sums[i] = simd.fma(log(sums[i]), trust, offsets)
            for i in range(2 * plane):
                section[i] = lanes(sums)[i]


@kernel
def _lump(arrays: tuple, first: int, sizes: tuple, floor: float, spare: np.ndarray) -> None:
    chain = (
        at(pointer(arrays[0]), first),
        at(pointer(arrays[1]), first),
        at(pointer(arrays[2]), first),
    )
    lump(chain, sizes, floor, pointer(arrays[3][first]), memory.vectors(spare))


def lumped(chain: list[np.ndarray], count: int, floor: float) -> np.ndarray:
    (n, size, frames), arrays = chain[0].shape, tuple(map(np.ascontiguousarray, chain))
    sections = np.empty((frames, n, 2, count, count), np.float32)

    def share(_: int, start: int, stop: int) -> None:
        spare = memory.workspace(scratch_for(size, count), np.float32)
        for first in range(start, stop, LANES):
            sizes = min(LANES, stop - first), frames, n, size, count
            _lump((*arrays, sections), first, sizes, floor, spare)

    in_threads(share, frames, 1)
    return sections
