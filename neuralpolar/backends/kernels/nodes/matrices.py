"""The node functions of a large trellis, for one frame. See `dispatch` for the parameters.

Sixteen frames of it would not fit in the cache. So here an item is one section, whose rows lie
along the vectors, and all lanes of the bits and logits are alike. A node's first section has only
one row, the sum over its start states, as in `trellis`.
"""

from typing import NamedTuple

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.vectors.functions import (
    Pointer,
    exp_minus,
    full,
    is_free_of_nan,
    log,
    maximum,
    minimum,
)
from neuralpolar.backends.kernels.vectors.memory import at, lanes
from neuralpolar.backends.kernels.vectors.simd import (
    STRIP,
    add_products,
    fma,
    half_of_zeros,
    lane_numbers,
    permute,
    store_each,
    sum_of_lanes,
)


class MatrixNodes(NamedTuple):
    """`states` is 16 or 32."""

    width: int
    exact: bool
    states: int
    floor: float
    impossible: float


@inline
def _weight(plane: Pointer, count: int) -> float:
    even = odd = full(0)
    for i in range(count >> 1):
        even, odd = even + plane[2 * i], odd + plane[2 * i + 1]
    return sum_of_lanes(even + odd + (plane[count - 1] if count & 1 else full(0)))


@routine
def _rescale(nodes: MatrixNodes, section: Pointer, rows: int) -> None:
    count, ones = rows * nodes.states // LANES, at(section, nodes.width >> 1)
    scale = 1 / full(_weight(section, count) + _weight(ones, count))
    for i in range(count):
        section[i] = maximum(section[i] * scale, nodes.floor)
        ones[i] = maximum(ones[i] * scale, nodes.floor)


def prepare_matrices(nodes: MatrixNodes, items: Pointer, count: int) -> bool:
    for item in range(count):
        section, top = at(items, item * nodes.width), full(nodes.impossible)
        if not is_free_of_nan(section, nodes.width):
            return False
        for i in range(nodes.width):
            top = maximum(top, section[i])
        for stage in range(4):
            top = maximum(top, permute(top, lane_numbers() ^ 1 << stage))
        for i in range(nodes.width):
            section[i] = exp_minus(minimum(top - maximum(section[i], nodes.impossible), 60))
        _rescale(nodes, section, nodes.states)
    return True


def close_matrices(nodes: MatrixNodes, items: Pointer, count: int) -> None:
    span = nodes.states // LANES
    for plane in items, at(items, nodes.width >> 1):
        for i in range(span, nodes.width >> 1):
            plane[i % span] = plane[i % span] + plane[i]


@inline
def _products(states: int, rows: int, terms: tuple, first: Pointer, second: Pointer) -> None:
    """16 columns of two sums of products. A term has the left and the right matrix for each."""
    span = states // LANES
    if rows == 1:
        one = other = full(0)
        for a, b, c, d in terms:
            for i in range(states):
                one = fma(b[i * span], lanes(a)[i], one)
                other = fma(d[i * span], lanes(c)[i], other)
        first[0], second[0] = one, other
        return
    for row in range(0, states, STRIP // 2):
        ones = others = half_of_zeros()
        for a, b, c, d in terms:
            for i in range(states):
                ones = add_products(ones, b[i * span], at(lanes(a), row * states + i), states)
                others = add_products(others, d[i * span], at(lanes(c), row * states + i), states)
        store_each(at(first, row * span), span, ones)
        store_each(at(second, row * span), span, others)


@inline
def _check(states: int, rows: int, left: Pointer, right: Pointer, joined: Pointer) -> None:
    plane = states * states // LANES
    for column in range(states // LANES):
        zero, one, other = at(right, column), at(right, plane + column), at(left, plane)
        terms = (left, zero, left, one), (other, one, other, zero)
        _products(states, rows, terms, at(joined, column), at(joined, plane + column))


def check_matrices(
    nodes: MatrixNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    for item in range(half):
        left, right = at(parent, item * nodes.width), at(parent, (half + item) * nodes.width)
        joined, rows = at(child, item * nodes.width), nodes.states if item else 1
        if nodes.states == 16:  # a constant number gives constant addresses
            _check(16, rows, left, right, joined)
        else:
            _check(32, rows, left, right, joined)
        _rescale(nodes, joined, rows)


def bit_matrices(
    nodes: MatrixNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    width, plane = nodes.width, nodes.width >> 1
    for item in range(half):
        left, right = at(parent, item * width), at(parent, (half + item) * width)
        joined, rows = at(child, item * width), nodes.states if item else 1
        bit = lanes(at(bits, item))[0]
        lefts = at(left, bit * plane), at(left, (1 - bit) * plane)
        if nodes.states == 16:
            terms = ((lefts[0], right, lefts[1], at(right, plane)),)
            _products(16, rows, terms, joined, at(joined, plane))
        for value in range(2 * (nodes.states > 16)):
            a, b, product = lefts[value], at(right, value * plane), at(joined, value * plane)
            _products(32, rows, ((a, b, a, at(b, 1)),), product, at(product, 1))
        _rescale(nodes, joined, rows)


def logits_matrices(nodes: MatrixNodes, tools: Pointer, items: Pointer, count: int) -> None:
    for item in range(count):
        section = at(items, item * nodes.width)
        size = nodes.width >> 1 if item else nodes.states // LANES
        one, zero = _weight(at(section, nodes.width >> 1), size), _weight(section, size)
        items[item] = log(full(one) / zero)
