"""Successive cancellation of a single frame, whose positions share out the lanes.

An item holds 16 neighbouring positions of a node, in bit-reversed order. So lane i of the root has
the i-th sixteenth of the frame in time, and large nodes are walked as those of 16 short frames are.
A node of under 16 positions repeats along its item, and its halves meet by shuffles.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.nodes import dispatch
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.llr import against
from neuralpolar.backends.kernels.vectors import simd
from neuralpolar.backends.kernels.vectors.functions import Floats, Pointer, absolute, minimum
from neuralpolar.backends.kernels.vectors.memory import at, load
from neuralpolar.backends.kernels.vectors.rows import add_second_half, sum_by_halves, transform
from neuralpolar.backends.kernels.vectors.simd import lane_numbers, mask_to_bits, permute, where
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.ops import Step

# The items before the large nodes: two in which halves meet, and those of the small nodes.
SPARE_ITEMS = 6
# Each number below 16 with its bits reversed, as hexadecimal digits.
_REVERSED = 0xF7B3D591E6A2C480 - 2**64


class Across(NamedTuple):
    """With `blocks` of 0 the walk gives it the whole word, in which it finds a node's bits."""

    blocks: int
    has_zeros: bool
    spare_bits: Pointer


@inline
def _lane(position: int) -> int:
    return _REVERSED >> 4 * (position & 15) & 15


@inline
def _positions() -> Floats:
    """That of each lane."""
    lanes = lane_numbers()
    return (lanes & 1) << 3 | (lanes & 2) << 1 | (lanes & 4) >> 1 | lanes >> 3


@inline
def _is_within(start: int, level: int) -> Floats:
    """The lanes of the word that a node has."""
    return lane_numbers() & max(LANES >> level, 1) - 1 == _lane(start)


@inline
def _repeated(bits: Floats, start: int, level: int) -> Floats:
    """A node's bits, repeated as its embeddings are."""
    return permute(bits, lane_numbers() & -max(LANES >> level, 1) | _lane(start))


@inline
def _node(items: Pointer, level: int, width: int) -> Pointer:
    return at(items, (1 << level >> 4 if level >= 4 else level - 4) * width)


@inline
def _joined(bits: Floats, is_within: Floats, distance: int) -> Floats:
    """One stage of the transform, between the lanes that are so far apart."""
    is_first = is_within & (lane_numbers() & distance == 0)
    return where(is_first, bits ^ permute(bits, lane_numbers() ^ distance), bits)


@routine
def transform_node(word: Pointer, start: int, level: int) -> None:
    bits, count, is_within = at(word, start >> 4), 1 << level >> 4, _is_within(start, level)
    transform(bits, count, ONE)
    for i in range(max(count, 1)):
        for stage in range(4):
            if stage < level:
                bits[i] = _joined(bits[i], is_within, 8 >> stage)


@routine
def take_natural(frame: Pointer, n: int, items: Pointer) -> None:
    """Make the root of logits that come in natural order."""
    for i in range(n >> 4):
        items[(n >> 4) + i] = permute(load(at(frame, i * LANES)), _positions())


def descend(
    policy: Across, nodes: Nodes, tools: Pointer, step: Step, items: Pointer, word: Pointer
) -> None:
    (kind, level, start, _), width = step, nodes.width
    parent, child = _node(items, level, width), _node(items, level - 1, width)
    bits, half = at(word, start >> 4), 1 << level >> 5
    if not half:
        distance, pair = LANES >> level, at(items, -SPARE_ITEMS * width)
        left, right = lane_numbers() & ~distance, lane_numbers() | distance
        for i in range(width):
            pair[i], pair[width + i] = permute(parent[i], left), permute(parent[i], right)
        if kind == ops.BIT:
            policy.spare_bits[0] = _repeated(bits[0], start, level - 1)
        parent, bits, half = pair, policy.spare_bits, 1
    if kind == ops.CHECK:
        dispatch.check_node(nodes, tools, parent, child, half)
    else:
        dispatch.bit_node(nodes, tools, parent, bits, child, half)


def logits(policy: Across, nodes: Nodes, tools: Pointer, step: Step, items: Pointer) -> Pointer:
    node = _node(items, step[1], nodes.width)
    dispatch.to_logits(nodes, tools, node, max(1 << step[1] >> 4, 1))
    return node


def combine(policy: Across, step: Step, word: Pointer, half: int) -> None:
    level, start, bits = step[1], step[2], at(word, step[2] >> 4)
    if half >= LANES:
        add_second_half(bits, half >> 4)
    else:
        bits[0] = _joined(bits[0], _is_within(start, level), LANES >> level)


@inline
def _flip_weakest(logits: Pointer, bits: Pointer, count: int, is_within: Floats) -> None:
    """The first of them in the node's order."""
    least, first = absolute(logits[0]), simd.splat(np.int32(count * LANES))
    for i in range(1, count):
        least = minimum(absolute(logits[i]), least)
    weakest = simd.least_lane(simd.view_as_integers(least))
    for i in range(count - 1, -1, -1):
        is_weakest = is_within & (simd.view_as_integers(absolute(logits[i])) == weakest)
        first = where(is_weakest, _positions() + i * LANES, first)
    place = simd.least_lane(first)
    bits[place >> 4] = bits[place >> 4] ^ mask_to_bits(lane_numbers() == _lane(place))


def decide(
    policy: Across, step: int, logits: Pointer, word: Pointer, start: int, size: int
) -> None:
    level, bits, count = simd.trailing_zeros(size), at(word, start >> 4), max(size >> 4, 1)
    is_within = _is_within(start, level)
    if step == ops.FREE or step == ops.PARITY:
        errors = simd.to_word(bits[0] != 0) & 1 << _lane(start)
        for i in range(count):
            errors ^= simd.to_word(is_within & (logits[i] > 0))
            bits[i] = where(is_within, mask_to_bits(logits[i] > 0), bits[i])
        if step == ops.PARITY and simd.bit_count(errors) & 1:
            _flip_weakest(logits, bits, count, is_within)
        return
    if not policy.has_zeros:
        transform_node(word, start, level)
    if step == ops.REPETITION:
        for i in range(0 if policy.has_zeros else count):
            logits[i] = against(logits[i], _repeated(bits[i], start, level))
        balance = sum_by_halves(logits, count)
        for stage in range(4):
            if 3 - stage < level:
                balance = balance + permute(balance, lane_numbers() ^ 1 << stage)
        for i in range(count):
            bits[i] = bits[i] ^ mask_to_bits(is_within & (balance > 0))
