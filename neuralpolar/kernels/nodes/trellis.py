"""The node functions of exact and learned trellises. See `dispatch` for the parameters.

With `strict`, they round exactly as `models.strict` does.
"""

from typing import NamedTuple

from neuralpolar.kernels.jit import inline
from neuralpolar.kernels.vectors.functions import (
    Floats,
    Pointer,
    exp_minus,
    full,
    is_free_of_nan,
    log,
    maximum,
    minimum,
)
from neuralpolar.kernels.vectors.memory import at
from neuralpolar.kernels.vectors.simd import fma, where


class TrellisNodes(NamedTuple):
    width: int
    exact: bool
    states: int
    floor: float
    impossible: float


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
def _rescale(section: Pointer, width: int, total: Floats, floor: float) -> None:
    scale = 1 / total
    for i in range(width):
        section[i] = maximum(section[i] * scale, floor)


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
        _rescale(section, nodes.width, total, nodes.floor)
    return True


@inline
def _check(
    strict: bool, states: int, floor: float, parent: Pointer, child: Pointer, half: int
) -> None:
    plane = states * states
    for item in range(half):
        left, right = at(parent, 2 * plane * item), at(parent, 2 * plane * (half + item))
        joined, total = at(child, 2 * plane * item), full(0)
        for start in range(states):
            for end in range(states):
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
        _rescale(joined, 2 * plane, total, floor)


@inline
def _bit(
    strict: bool,
    states: int,
    floor: float,
    parent: Pointer,
    bits: Pointer,
    child: Pointer,
    half: int,
) -> None:
    plane = states * states
    for item in range(half):
        left, right = at(parent, 2 * plane * item), at(parent, 2 * plane * (half + item))
        joined, total, differ = at(child, 2 * plane * item), full(0), bits[item] != 0
        for start in range(states):
            for end in range(states):
                zero = one = full(0)
                for middle in range(states):
                    first, second = start * states + middle, middle * states + end
                    a, b = left[first], left[plane + first]
                    zero = _add_product(strict, where(differ, b, a), right[second], zero)
                    one = _add_product(strict, where(differ, a, b), right[plane + second], one)
                joined[start * states + end], joined[plane + start * states + end] = zero, one
                total = _measure(strict, total, zero, one)
        _rescale(joined, 2 * plane, total, floor)


# A constant number of states lets the compiler unroll the loops.


def check_trellis(
    nodes: TrellisNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    if nodes.states == 2:
        _check(False, 2, nodes.floor, parent, child, half)
    elif nodes.states == 4:
        _check(False, 4, nodes.floor, parent, child, half)
    elif nodes.states == 8:
        _check(False, 8, nodes.floor, parent, child, half)
    else:
        _check(False, nodes.states, nodes.floor, parent, child, half)


def bit_trellis(
    nodes: TrellisNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    if nodes.states == 2:
        _bit(False, 2, nodes.floor, parent, bits, child, half)
    elif nodes.states == 4:
        _bit(False, 4, nodes.floor, parent, bits, child, half)
    elif nodes.states == 8:
        _bit(False, 8, nodes.floor, parent, bits, child, half)
    else:
        _bit(False, nodes.states, nodes.floor, parent, bits, child, half)


def logits_trellis(nodes: TrellisNodes, tools: Pointer, items: Pointer, count: int) -> None:
    plane = nodes.width // 2
    for item in range(count):
        zero = one = full(0)
        for i in range(item * nodes.width, item * nodes.width + plane):
            zero, one = zero + items[i], one + items[plane + i]
        items[item] = log(one / zero)


def check_prior(
    nodes: PriorNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    if nodes.states == 1:
        _check(True, 1, nodes.floor, parent, child, half)
    elif nodes.states == 2:
        _check(True, 2, nodes.floor, parent, child, half)
    elif nodes.states == 4:
        _check(True, 4, nodes.floor, parent, child, half)
    else:
        _check(True, nodes.states, nodes.floor, parent, child, half)


def bit_prior(
    nodes: PriorNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    if nodes.states == 1:
        _bit(True, 1, nodes.floor, parent, bits, child, half)
    elif nodes.states == 2:
        _bit(True, 2, nodes.floor, parent, bits, child, half)
    elif nodes.states == 4:
        _bit(True, 4, nodes.floor, parent, bits, child, half)
    else:
        _bit(True, nodes.states, nodes.floor, parent, bits, child, half)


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
