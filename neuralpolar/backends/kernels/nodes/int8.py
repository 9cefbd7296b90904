"""The node functions of 8-bit min-sum, for 64 frames at a time. See `dispatch` for the parameters.

An item is `BLOCKS` vectors of 16 bytes, and its bits are one 64-bit word.
"""

from typing import NamedTuple

from neuralpolar.backends.kernels import LANES, MOST_STEPS, STEPS_IN_A_LOGIT
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.nodes.llr import ROUNDER
from neuralpolar.backends.kernels.vectors import memory, simd
from neuralpolar.backends.kernels.vectors.functions import Floats, Pointer, full, maximum, minimum
from neuralpolar.backends.kernels.vectors.memory import at

BLOCKS = 4
_MIDDLE = ROUNDER + 128 / STEPS_IN_A_LOGIT
_EXPONENT = 0x7F800000


class Int8Nodes(NamedTuple):
    width: int
    gain: float
    certain: float


@inline
def _rounded(nodes: Int8Nodes, values: Floats) -> Floats:
    """The bits of a float whose lowest byte is 128 plus the steps, or those of a NaN."""
    shifted = values * nodes.gain + _MIDDLE
    lowest, highest = full(_MIDDLE - nodes.certain), full(_MIDDLE + nodes.certain)
    return simd.view_as_integers(minimum(highest, maximum(lowest, shifted)))


@routine
def fill_root(
    nodes: Int8Nodes,
    frames: Pointer,
    count: int,
    n: int,
    root: Pointer,
    index: Pointer,
    spare: Pointer,
) -> bool:
    """Round `count` frames of at least 16 floats. Return whether they are free of NaN.

    Four frames share a 32-bit word, so they are transposed as one.
    """
    seen, stride = simd.view_as_integers(full(0)), n + LANES  # n alone would crowd the cache's sets
    for lane in range(LANES):
        first, last, words = 4 * lane, count - 1, at(memory.keys(spare), lane * stride)
        rows = min(first, last), min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for column in range(0, n, LANES):
            strip = at(frames, column)
            for row in range(4):
                memory.fetch_once(at(frames, (first + 4) * n + 4 * column + row * LANES))
            a, b = memory.load(at(strip, rows[0] * n)), memory.load(at(strip, rows[1] * n))
            c, d = memory.load(at(strip, rows[2] * n)), memory.load(at(strip, rows[3] * n))
            a, b = _rounded(nodes, a), _rounded(nodes, b)
            c, d = _rounded(nodes, c), _rounded(nodes, d)
            seen = seen | ((a | b) | (c | d))
            word = ((a | b << 8) & 0xFFFF) | (c << 16 | d << 24)
            memory.store(at(words, column), word ^ 0x80808080)
    # Sixteen neighbours, bit-reversed, would all fall into one set of the cache.
    for start in range(0, n // 4, 4):
        for quarter in range(4):
            column = start + quarter * (n // 4)
            strip = at(memory.keys(spare), column)
            memory.strip_in(strip, stride, memory.fours(root), at(index, column))
    return not simd.any_lane(seen & _EXPONENT == _EXPONENT)


@inline
def min_sum(left: Floats, right: Floats) -> Floats:
    return minimum(maximum(left, right), 0 - minimum(left, right))


@inline
def signed_sum(left: Floats, right: Floats, bits: int) -> Floats:
    signed = simd.where(simd.to_mask(bits), 0 - left, left)
    return maximum(simd.saturated_sum(right, signed), -MOST_STEPS)


def check_int8(
    nodes: Int8Nodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    pairs, joined = memory.wide_bytes(parent), memory.wide_bytes(child)
    for i in range(half):
        joined[i] = min_sum(pairs[i], pairs[half + i])


def bit_int8(
    nodes: Int8Nodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    pairs, joined = memory.wide_bytes(parent), memory.wide_bytes(child)
    for i in range(half):
        joined[i] = signed_sum(pairs[i], pairs[half + i], bits[i])
