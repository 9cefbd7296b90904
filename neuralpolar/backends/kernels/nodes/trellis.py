"""The node functions of exact and learned trellises. See `dispatch` for the parameters.

With `strict`, they round exactly as `models.strict` does. With `sums_ends`, a node's first section
holds one row, the sum over its start states, and its last one a single column. H sums those states
out anyway, and it saves the work of three levels of the tree.
"""

from typing import NamedTuple

from neuralpolar.backends.kernels import MOST_STATES
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.vectors.functions import (
    Floats,
    Pointer,
    exp_minus,
    full,
    is_free_of_nan,
    log,
    maximum,
    minimum,
)
from neuralpolar.backends.kernels.vectors.memory import at, on_stack
from neuralpolar.backends.kernels.vectors.simd import fma, where

# The states, and how many start states and end states a section keeps apart.
Shape = tuple[int, int, int]
_TWO_ROWS = 4 * MOST_STATES


class TrellisNodes(NamedTuple):
    width: int
    exact: bool
    states: int
    floor: float
    impossible: float
    sums_ends: bool


class PriorNodes(NamedTuple):
    width: int
    states: int
    floor: float


@inline
def _add_product(strict: bool, a: Floats, b: Floats, total: Floats) -> Floats:
    return total + a * b if strict else fma(a, b, total)


@inline
def _measure(strict: bool, total: Floats, zero: Floats, one: Floats) -> Floats:
    return maximum(total, maximum(zero, one)) if strict else total + (zero + one)


@inline
def _rescale(section: Pointer, shape: Shape, total: Floats, floor: float) -> None:
    (states, starts, ends), scale = shape, 1 / total
    for bit in range(2):
        for start in range(starts):
            row = at(section, (bit * states + start) * states)
            for end in range(ends):
                row[end] = maximum(row[end] * scale, floor)


def prepare_trellis(nodes: TrellisNodes, items: Pointer, count: int) -> bool:
    for item in range(count):
        section = at(items, item * nodes.width)
        if not is_free_of_nan(section, nodes.width):
            return False
        top, total = full(nodes.impossible), full(0)
        for i in range(nodes.width):
            top = maximum(top, section[i])
        for i in range(nodes.width):
            section[i] = exp_minus(minimum(top - maximum(section[i], nodes.impossible), 60))
            total = total + section[i]
        _rescale(section, (nodes.states, nodes.states, nodes.states), total, nodes.floor)
    return True


def close_trellis(nodes: TrellisNodes, items: Pointer, count: int) -> None:
    states = nodes.states
    for bit in range(2 if nodes.sums_ends else 0):
        first = at(items, bit * states * states)
        last = at(first, (count - 1) * nodes.width)
        for start in range(1, states):
            for end in range(states):
                first[end] = first[end] + first[start * states + end]
        for start in range(states):
            for end in range(1, states):
                last[start * states] = last[start * states] + last[start * states + end]


@inline
def _check(
    strict: bool, shape: Shape, floor: float, left: Pointer, right: Pointer, joined: Pointer
) -> None:
    states, starts, ends = shape
    plane, total = states * states, full(0)
    for start in range(starts):
        for end in range(ends):
            both_zero = both_one = zero_one = one_zero = full(0)
            for middle in range(states):
                first, second = start * states + middle, middle * states + end
                both_zero = _add_product(strict, left[first], right[second], both_zero)
                both_one = _add_product(
                    strict, left[plane + first], right[plane + second], both_one
                )
                zero_one = _add_product(strict, left[first], right[plane + second], zero_one)
                one_zero = _add_product(strict, left[plane + first], right[second], one_zero)
            zero, one = both_zero + both_one, zero_one + one_zero
            joined[start * states + end], joined[plane + start * states + end] = zero, one
            total = _measure(strict, total, zero, one)
    _rescale(joined, shape, total, floor)


@inline
def _bit(
    strict: bool,
    shape: Shape,
    floor: float,
    left: Pointer,
    right: Pointer,
    bit: Floats,
    joined: Pointer,
) -> None:
    states, starts, ends = shape
    plane, total, differ = states * states, full(0), bit != 0
    for start in range(starts):
        for end in range(ends):
            zero = one = full(0)
            for middle in range(states):
                first, second = start * states + middle, middle * states + end
                a, b = left[first], left[plane + first]
                zero = _add_product(strict, where(differ, b, a), right[second], zero)
                one = _add_product(strict, where(differ, a, b), right[plane + second], one)
            joined[start * states + end], joined[plane + start * states + end] = zero, one
            total = _measure(strict, total, zero, one)
    _rescale(joined, shape, total, floor)


@inline
def _bit_by_squares(
    states: int, floor: float, left: Pointer, right: Pointer, bit: Floats, joined: Pointer
) -> None:
    """`_bit` for an even number of states. Four entries at a time need half the loads."""
    plane, total, differ, rows = states * states, full(0), bit != 0, on_stack(_TWO_ROWS)
    for start in range(0, plane, 2 * states):
        for i in range(2 * states):
            a, b = left[start + i], left[plane + start + i]
            rows[i], rows[2 * states + i] = where(differ, b, a), where(differ, a, b)
        for value in range(2):
            upper, lower = at(rows, 2 * value * states), at(rows, (2 * value + 1) * states)
            for end in range(0, states, 2):
                a = b = c = d = full(0)
                for middle in range(states):
                    pair = at(right, value * plane + middle * states + end)
                    a, b = fma(upper[middle], pair[0], a), fma(upper[middle], pair[1], b)
                    c, d = fma(lower[middle], pair[0], c), fma(lower[middle], pair[1], d)
                square = at(joined, value * plane + start + end)
                square[0], square[1], square[states], square[states + 1] = a, b, c, d
                total = total + ((a + b) + (c + d))
    _rescale(joined, (states, states, states), total, floor)


@inline
def _join(
    strict: bool, shape: Shape, floor: float, node: tuple, bits: Pointer, items: range
) -> None:
    """F of some items of a `node`, which is (parent, child, half). Given `bits`, G."""
    (parent, child, half), width = node, 2 * shape[0] * shape[0]
    for item in items:
        left, right = at(parent, item * width), at(parent, (half + item) * width)
        joined = at(child, item * width)
        if bits is None:
            _check(strict, shape, floor, left, right, joined)
        elif strict or shape[0] < 4 or shape[0] & 1 or shape[1] == 1 or shape[2] == 1:
            _bit(strict, shape, floor, left, right, bits[item], joined)
        else:
            _bit_by_squares(shape[0], floor, left, right, bits[item], joined)


@routine
def _join_ends(nodes: TrellisNodes, node: tuple, bits: Pointer) -> None:
    """An entry that is a sum of several has the sum of their floors."""
    states, half = nodes.states, node[2]
    for item in range(0, half, max(1, half - 1)):
        starts, ends = 1 if item == 0 else states, 1 if item == half - 1 else states
        floor, items = nodes.floor * (states * states // (starts * ends)), range(item, item + 1)
        _join(False, (states, starts, ends), floor, node, bits, items)


@inline
def _join_whole(
    strict: bool, states: int, floor: float, node: tuple, bits: Pointer, items: range
) -> None:
    """A constant number of states lets the compiler unroll the loops."""
    if states == 1 and strict:
        _join(strict, (1, 1, 1), floor, node, bits, items)
    elif states == 2:
        _join(strict, (2, 2, 2), floor, node, bits, items)
    elif states == 4:
        _join(strict, (4, 4, 4), floor, node, bits, items)
    elif states == 8 and not strict:
        _join(strict, (8, 8, 8), floor, node, bits, items)
    else:
        _join(strict, (states, states, states), floor, node, bits, items)


@inline
def _join_node(nodes: TrellisNodes, node: tuple, bits: Pointer) -> None:
    ends = int(nodes.sums_ends)
    if ends:
        _join_ends(nodes, node, bits)
    _join_whole(False, nodes.states, nodes.floor, node, bits, range(ends, node[2] - ends))


def check_trellis(
    nodes: TrellisNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    _join_node(nodes, (parent, child, half), None)


def bit_trellis(
    nodes: TrellisNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    _join_node(nodes, (parent, child, half), bits)


def logits_trellis(nodes: TrellisNodes, tools: Pointer, items: Pointer, count: int) -> None:
    states, plane = nodes.states, nodes.width // 2
    for item in range(count):
        zero = one = full(0)
        for start in range(1 if nodes.sums_ends and item == 0 else states):
            row = at(items, item * nodes.width + start * states)
            for end in range(1 if nodes.sums_ends and item == count - 1 else states):
                zero, one = zero + row[end], one + row[plane + end]
        items[item] = log(one / zero)


def check_prior(
    nodes: PriorNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    _join_whole(True, nodes.states, nodes.floor, (parent, child, half), None, range(half))


def bit_prior(
    nodes: PriorNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    _join_whole(True, nodes.states, nodes.floor, (parent, child, half), bits, range(half))


@inline
def _sum_by_rows(plane: Pointer, states: int) -> Floats:
    total = full(0)
    for start in range(states):
        row = full(0)
        for end in range(states):
            row = row + plane[start * states + end]
        total = total + row
    return total


def odds_prior(nodes: PriorNodes, tools: Pointer, items: Pointer, count: int) -> None:
    for item in range(count):
        zero, one = at(items, item * nodes.width), at(items, item * nodes.width + nodes.width // 2)
        items[item] = _sum_by_rows(one, nodes.states) / _sum_by_rows(zero, nodes.states)
