"""The node functions of `models.NSC`. See `dispatch` for the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.nodes.llr import against, check_llr
from neuralpolar.backends.kernels.nodes.trellis import (
    TrellisNodes,
    bit_trellis,
    check_trellis,
    logits_trellis,
)
from neuralpolar.backends.kernels.vectors.functions import (
    Pointer,
    full,
    is_free_of_nan,
    one_over_sigmoid,
)
from neuralpolar.backends.kernels.vectors.memory import at
from neuralpolar.backends.kernels.vectors.simd import (
    STRIP,
    add_products,
    fma,
    splat_each,
    sqrt,
    store_each,
    where,
)

_box_plus = inline(check_llr)
_join, _join_known, _weigh = routine(check_trellis), routine(bit_trellis), routine(logits_trellis)


class NetworkNodes(NamedTuple):
    """`layer_size` vectors hold any layer. The weights of F come first, then G's and H's.

    An embedding is `features` numbers for the networks, and then the `carried` ones of a logit or
    of a section of `trellis`. If `width` is one more, that marks bits as absent, as in
    `models.matched`. Their logit is `absent`.
    """

    width: int
    exact: bool
    hidden: int
    layers: int
    layer_size: int
    bit_weights: int
    decision_weights: int
    epsilon: float
    features: int
    carried: int
    absent: float
    faintest: float
    trellis: TrellisNodes


def layer_size_for(width: int, hidden: int) -> int:
    return max(2 * width + 1, hidden) + LANES


def packed(layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Weights in the order of use: by layer, by 16 outputs, the biases and then each input."""
    parts = []
    for weights, biases in layers:
        table = np.zeros((-(-len(biases) // LANES) * LANES, 1 + weights.shape[1]), np.float32)
        table[: len(biases), 0], table[: len(biases), 1:] = biases, weights
        parts.append(table.reshape(-1, LANES, table.shape[1]).transpose(0, 2, 1).ravel())
    return np.concatenate(parts)


@routine
def _linear(weights: Pointer, inputs: Pointer, count: int, outputs: Pointer, size: int) -> Pointer:
    """Apply one layer, and return the weights of the next."""
    for strip in range(0, size, STRIP):
        column = at(weights, (strip & -LANES) * (count + 1) + strip % LANES)
        totals = splat_each(column, 1)
        for i in range(count):
            totals = add_products(totals, inputs[i], at(column, (i + 1) * LANES), 1)
        store_each(at(outputs, strip), 1, totals)
    return at(weights, (size + LANES - 1 & -LANES) * (count + 1))


@routine
def _perceptron(
    nodes: NetworkNodes, weights: Pointer, values: Pointer, count: int, layers: int, size: int
) -> Pointer:
    """Map `count` values to `size`, and return where they are. It overwrites two layers."""
    spare = at(values, nodes.layer_size)
    for _ in range(layers):
        weights = _linear(weights, values, count, spare, nodes.hidden)
        values, spare, count = spare, values, nodes.hidden
        for i in range(count):
            values[i] = values[i] / one_over_sigmoid(values[i])
    _linear(weights, values, count, spare, size)
    return spare


@inline
def _normalise(nodes: NetworkNodes, values: Pointer, embedding: Pointer) -> None:
    power = full(0)
    for i in range(nodes.features):
        power = fma(values[i], values[i], power)
    scale = 1 / sqrt(fma(power, 1 / nodes.features, nodes.epsilon))
    for i in range(nodes.features):
        embedding[i] = values[i] * scale


@inline
def _side_by_side(left: Pointer, right: Pointer, count: int, pair: Pointer) -> None:
    for i in range(count):
        pair[i], pair[count + i] = left[i], right[i]


@inline
def _pass_on(nodes: NetworkNodes, passed: Pointer, other: Pointer, joined: Pointer) -> None:
    """Where the `other` bit is absent, the child is the `passed` embedding."""
    mark = nodes.features + nodes.carried
    if mark < nodes.width:
        joined[mark] = passed[mark]
        for i in range(mark):
            joined[i] = where(other[mark] > 0, passed[i], joined[i])


def prepare_network(nodes: NetworkNodes, items: Pointer, count: int) -> bool:
    return is_free_of_nan(items, count * nodes.width)


def check_network(
    nodes: NetworkNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    (weights, inputs), width, size = tools, nodes.width, nodes.features
    for item in range(half):
        left, right = at(parent, item * width), at(parent, (half + item) * width)
        _side_by_side(left, right, size, inputs)
        outputs = _perceptron(nodes, weights, inputs, 2 * size, nodes.layers, size)
        _normalise(nodes, outputs, at(child, item * width))
        _side_by_side(at(left, size), at(right, size), nodes.carried, inputs)
        if nodes.carried == 1:
            _box_plus(nodes, tools, inputs, at(child, item * width + size), ONE)
        elif nodes.carried:
            _join(nodes.trellis, tools, inputs, at(child, item * width + size), ONE)
        _pass_on(nodes, left, right, at(child, item * width))


def bit_network(
    nodes: NetworkNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    weights, inputs = at(tools[0], nodes.bit_weights), tools[1]
    width, size = nodes.width, nodes.features
    for item in range(half):
        left, right = at(parent, item * width), at(parent, (half + item) * width)
        for i in range(size):
            inputs[i] = against(left[i], bits[item]) if 2 * i < size else left[i]
            inputs[size + i] = right[i]
        inputs[2 * size] = against(full(1), bits[item])
        outputs = _perceptron(nodes, weights, inputs, 2 * size + 1, nodes.layers, size)
        _normalise(nodes, outputs, at(child, item * width))
        carried = at(child, item * width + size)
        if nodes.carried == 1:
            carried[0] = right[size] + against(left[size], bits[item])
        elif nodes.carried:
            _side_by_side(at(left, size), at(right, size), nodes.carried, inputs)
            _join_known(nodes.trellis, tools, inputs, at(bits, item), carried, ONE)
        _pass_on(nodes, right, left, at(child, item * width))


def logits_network(nodes: NetworkNodes, tools: Pointer, items: Pointer, count: int) -> None:
    weights, inputs = at(tools[0], nodes.decision_weights), tools[1]
    width, size = nodes.width, nodes.features
    for item in range(count):
        for i in range(size):
            inputs[i] = items[item * width + i]
        outputs = _perceptron(nodes, weights, inputs, size, ONE, ONE + (nodes.carried > 0))
        logit = outputs[0]
        if nodes.carried > 1:
            _weigh(nodes.trellis, tools, at(items, item * width + size), ONE)
        if nodes.carried:
            trust = 2 / one_over_sigmoid(outputs[1])
            logit = fma(trust, items[item * width + size], logit)
        if size + nodes.carried < width:
            logit = where(items[(item + 1) * width - 1] > 0, nodes.absent, logit)
        items[item] = logit
