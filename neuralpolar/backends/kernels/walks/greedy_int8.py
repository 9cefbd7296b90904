"""The leaf policy of 8-bit min-sum."""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.nodes.int8 import BLOCKS, min_sum, signed_sum
from neuralpolar.backends.kernels.vectors.functions import Floats, Pointer, maximum, minimum
from neuralpolar.backends.kernels.vectors.memory import at, load, pointer, store, wide_bytes
from neuralpolar.backends.kernels.vectors.simd import mask_to_bits, to_word
from neuralpolar.backends.kernels.walks.descent import descend_alone
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.ops import Step


class GreedyInt8(NamedTuple):
    """`u` has the frozen values, and gets the free ones. `has_zeros` says that those are all 0."""

    blocks: int
    u: Pointer
    has_zeros: bool


@inline
def _size(logit: Floats) -> Floats:
    return maximum(logit, 0 - logit)


_descend_once = inline(descend_alone)


def descend_int8(
    policy: GreedyInt8, nodes: tuple, tools: Pointer, step: Step, items: Pointer, bits: Pointer
) -> None:
    if step[0] < ops.CHECK_TWICE:
        _descend_once(policy, nodes, tools, step, items, bits)
        return
    size = 1 << step[1] >> 2
    parent = at(wide_bytes(items), 4 * size)
    child = at(wide_bytes(items), 2 * size)
    first = wide_bytes(items)
    for i in range(size):
        j = size + i
        if step[0] == ops.CHECK_TWICE:
            left = min_sum(parent[i], parent[2 * size + i])
            right = min_sum(parent[j], parent[2 * size + j])
        else:
            left = signed_sum(parent[i], parent[2 * size + i], bits[i])
            right = signed_sum(parent[j], parent[2 * size + j], bits[j])
        child[i], child[j], first[j] = left, right, min_sum(left, right)


def combine_words(policy: GreedyInt8, level: int, bits: Pointer, half: int) -> None:
    for i in range(half):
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
        for start in range(0, size, 2 * half):
            for i in range(start, start + half, 4):
                low, high = at(bits, i), at(bits, i + half)
                a, b, c, d = low[0] ^ high[0], low[1] ^ high[1], low[2] ^ high[2], low[3] ^ high[3]
                low[0], low[1], low[2], low[3] = a, b, c, d
        half *= 2


@inline
def _repeated(logits: Pointer, bits: Pointer, size: int) -> int:
    """The sums go in the order of the bit nodes that they replace, and so saturate alike."""
    half = size >> 1
    while half:
        word = at(bits, size - 2 * half)
        for i in range(half):
            logits[i] = signed_sum(logits[i], logits[half + i], word[i] ^ word[half + i])
        half >>= 1
    return to_word(logits[0] > 0)


def decide_int8(
    policy: GreedyInt8, step: int, items: Pointer, bits: Pointer, start: int, size: int
) -> None:
    logits, u = wide_bytes(items), at(policy.u, start)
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
        u[size - 1] = flip = _repeated(logits, bits, size)
        for i in range(size):
            bits[i] ^= flip


@routine
def deliver(u: Pointer, plan: tuple, arrays: tuple, first: int, count: int, spare: tuple) -> None:
    """Hand out the messages of `count` frames, and whether each passes its CRC."""
    (rows, remainders), (messages, passed) = plan[4:6], arrays[2:]
    k, words = messages.shape[1], pointer(spare[0])
    for i in range(len(rows)):
        words[i] = u[rows[i] // BLOCKS]
    for group in range(0, count, 8):
        plane = pointer(spare[1])
        for i in range(k):
            plane[i] = words[i] >> group
        for frame in range(group, min(group + 8, count)):
            message, mask = at(pointer(messages), (first + frame) * k), np.int8(1 << frame - group)
            for i in range(0, k - LANES + 1, LANES):
                store(at(message, i), mask_to_bits(load(at(plane, i)) & mask != 0))
            for i in range(k - k % LANES, k):
                message[i] = plane[i] & mask != 0
    failed, used = 0, 0
    for remainder in remainders:
        used |= remainder
    for power in range(64):
        check = 0
        for i in range(len(remainders) if used >> power & 1 else 0):
            check ^= words[i] & -(remainders[i] >> power & 1)
        failed |= check
    for frame in range(count):
        passed[first + frame] = not failed >> frame & 1
