"""Min-sum SC at its fastest. An item is one cache line: 16 frames in floats, or 64 in bytes.

A position's bits are one word, with a bit for each frame.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.nodes.llr import LLRNodes
from neuralpolar.backends.kernels.vectors import memory, simd
from neuralpolar.backends.kernels.vectors.functions import Floats, Pointer, maximum, minimum
from neuralpolar.backends.kernels.vectors.memory import at, pointer
from neuralpolar.backends.kernels.vectors.simd import to_word
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.ops import Step

_LINE, _LINES_IN_A_ROW, _AHEAD, _IN_ORDER = 64, 4, 4, np.arange(16)


class MinSum(NamedTuple):
    """`u` has the frozen values, and gets the free ones. `has_zeros` says that those are all 0.

    While it walks, it fetches the next frames: `lines` for each bit of u, from `ahead` on.
    """

    blocks: int
    u: Pointer
    has_zeros: bool
    ahead: Pointer
    lines: int


@routine
def fill_root(
    nodes: LLRNodes,
    frames: Pointer,
    count: int,
    n: int,
    root: Pointer,
    index: Pointer,
    is_cold: bool,
) -> bool:
    """Scale and limit `count` frames, through the items before the root. False means NaN.

    Cold frames were not fetched during the last walk, so each is fetched a few frames ahead.
    """
    width, tile = memory.lane_count(root), at(root, -n)
    gain, limit = nodes.gain, nodes.certain
    power = simd.splat(np.float32(1))  # it shows a NaN sooner than comparisons would
    span = min(_LINES_IN_A_ROW, n // width)
    for first in range(0, n, span * width):
        for frame in range(count):
            lane = simd.LANE_OF_BIT[frame] if width == _LINE else frame
            for line in range(_LINES_IN_A_ROW):  # a constant count, so that it is unrolled
                start = at(frames, frame * n + first + (line * width & n - 1))
                for part in range(0, width * is_cold, simd.LANES):
                    memory.fetch_far(at(start, _AHEAD * n + part))
                values = memory.load_as(start, root)
                power = simd.plus_squares(power, values)
                tile[(line * width & n - 1) + lane] = simd.scaled(values, gain, limit, root)
        for column in range(0, span * width, width // 4):
            strip = at(memory.lanes(at(tile, column & -width)), column & width - 1)
            memory.strip_in(strip, width, root, at(index, first + column))
    return not simd.any_lane(power != power)


@inline
def _size(logit: Floats) -> Floats:
    return maximum(logit, 0 - logit)


@inline
def _check(left: Floats, right: Floats) -> Floats:
    return minimum(maximum(left, right), 0 - minimum(left, right))


@inline
def _bit(left: Floats, right: Floats, bits: Pointer) -> Floats:
    return simd.symmetric(simd.saturated_sum(right, simd.negated_by(bits, left)))


@inline
def _node(items: Pointer, level: int, start: int) -> Pointer:
    """A second child takes its parent's place, which is in the cache and no longer needed."""
    return at(items, 1 << level + simd.trailing_zeros(~(start >> level)))


def logits(policy: MinSum, nodes: LLRNodes, tools: Pointer, step: Step, items: Pointer) -> Pointer:
    return _node(items, step[1], step[2])


def descend(
    policy: MinSum, nodes: LLRNodes, tools: Pointer, step: Step, items: Pointer, bits: Pointer
) -> None:
    kind, half = step[0], 1 << step[1] >> 1
    left, child = _node(items, step[1], step[2]), at(items, half)
    right = at(left, half)
    if kind == ops.CHECK:
        for i in range(half):
            child[i] = _check(left[i], right[i])
    elif kind == ops.BIT:
        for i in range(half):
            left[i] = _bit(left[i], right[i], at(bits, i))
    elif kind == ops.CHECK_TWICE:
        for i in range(half >> 1):
            j = (half >> 1) + i
            first, second = _check(left[i], right[i]), _check(left[j], right[j])
            child[i], child[j], items[j] = first, second, _check(first, second)
    else:
        for i in range(half >> 1):
            j = (half >> 1) + i
            first = _bit(left[i], right[i], at(bits, i))
            second = _bit(left[j], right[j], at(bits, j))
            left[i], left[j], items[j] = first, second, _check(first, second)


def combine(policy: MinSum, step: Step, bits: Pointer, half: int) -> None:
    _add_second_half(bits, half)


@inline
def _add_second_half(bits: Pointer, half: int) -> None:
    eights, count = memory.lines(bits), half >> 3
    for i in range(count):
        eights[i] = eights[i] ^ eights[count + i]
    for i in range(half & 7):
        bits[i] ^= bits[half + i]


@inline
def _transform(bits: Pointer, size: int) -> None:
    if size == 2:
        bits[0] ^= bits[1]
    for i in range(0, size - 3, 4):
        a, b, c, d = bits[i], bits[i + 1], bits[i + 2], bits[i + 3]
        bits[i], bits[i + 1], bits[i + 2] = a ^ b ^ c ^ d, b ^ d, c ^ d
    half = 4
    while half < size:
        start = 0
        while start < size:
            _add_second_half(at(bits, start), half)
            start += 2 * half
        half *= 2


@inline
def _repeated(logits: Pointer, bits: Pointer, size: int, spare: Pointer) -> int:
    """The sums go in the order of the bit nodes that they replace, and so saturate alike."""
    half = size >> 1
    while half:
        word = at(bits, size - 2 * half)
        for i in range(half):
            spare[0] = word[i] ^ word[half + i]
            logits[i] = _bit(logits[i], logits[half + i], spare)
        half >>= 1
    return to_word(logits[0] > 0)


def decide(
    policy: MinSum, step: int, logits: Pointer, bits: Pointer, start: int, size: int
) -> None:
    """A constant size lets the compiler unroll the loops."""
    for line in range(start * policy.lines, (start + size) * policy.lines):
        memory.fetch_far(at(policy.ahead, line))
    if size == 4:
        _decide(policy, step, logits, bits, start, 4)
    elif size == 8:
        _decide(policy, step, logits, bits, start, 8)
    elif size == 16:
        _decide(policy, step, logits, bits, start, 16)
    else:
        _decide(policy, step, logits, bits, start, size)


@inline
def _decide(
    policy: MinSum, step: int, logits: Pointer, bits: Pointer, start: int, size: int
) -> None:
    u = at(policy.u, start)
    if step == ops.FREE:
        for i in range(size):
            bits[i] = u[i] = to_word(logits[i] > 0)
    elif step == ops.PARITY:
        error, least = u[0], _size(logits[0])
        for i in range(size):
            bits[i] = to_word(logits[i] > 0)
            error, least = error ^ bits[i], minimum(_size(logits[i]), least)
        for i in range(size):  # the first of the weakest takes the error
            flip = error & to_word(_size(logits[i]) == least)
            bits[i] = u[i] = bits[i] ^ flip
            error ^= flip
    else:
        if step == ops.REPETITION:
            u[size - 1] = 0
        for i in range(size):
            bits[i] = u[i]
    is_decided = step == ops.FREE or step == ops.PARITY
    if is_decided or not policy.has_zeros:
        _transform(u if is_decided else bits, size)
    if step == ops.REPETITION:
        u[size - 1] = flip = _repeated(logits, bits, size, at(u, size - 1))
        for i in range(size):
            bits[i] ^= flip


@inline
def place(i: int) -> int:
    """Words that are 64 apart lie in pairs, so that 16 bytes of each of 64 pairs make a strip."""
    return i & -128 | (i & 63) << 1 | i >> 6 & 1


@routine
def deliver(
    words: Pointer, remainders: np.ndarray, arrays: tuple, first: int, count: int, planes: Pointer
) -> None:
    """Hand out the messages of `count` frames, and whether each passes its CRC.

    Bit i is at ``words[place(i)]``. A plane has one byte of each of 64 words.
    """
    messages, passed = arrays[2:]
    k = messages.shape[1]
    for line in range(0, k, 2 * _LINE):
        pairs = memory.as_bytes(at(words, line))
        memory.strip_in(pairs, 16, at(planes, line >> 3), pointer(_IN_ORDER))
    for frame in range(count):
        message, mask = at(pointer(messages), (first + frame) * k), np.int8(1 << frame % 8)
        plane = at(planes, frame >> 3)
        for line in range(k // _LINE):
            memory.store(at(message, line * _LINE), simd.mask_to_bits(plane[8 * line] & mask != 0))
        for i in range(k % _LINE):
            message[k - k % _LINE + i] = memory.lanes(at(plane, k // _LINE * 8))[i] & mask != 0
    failed, used = 0, 0
    for remainder in remainders:
        used |= remainder
    for power in range(64 if used else 0):
        check = 0
        for i in range(len(remainders) if used >> power & 1 else 0):
            check ^= words[place(i)] & -(remainders[i] >> power & 1)
        failed |= check
    for frame in range(count):
        passed[first + frame] = not failed >> frame & 1
