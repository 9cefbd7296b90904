"""The node functions of `models.NSC`. See `nodes` for the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neuralpolar.kernels.functions import Pointer, exp_minus, full, is_free_of_nan, maximum, minimum
from neuralpolar.kernels.launch import inline, routine
from neuralpolar.kernels.llr_nodes import against
from neuralpolar.kernels.memory import at
from neuralpolar.kernels.simd import fma, splat, sqrt

# The outputs that are summed together in registers.
_STRIP = 8


class NetworkNodes(NamedTuple):
    """`room` vectors hold any layer. The weights of F come first, then G's and H's."""

    width: int
    exact: bool
    hidden: int
    layers: int
    room: int
    bit_weights: int
    decision_weights: int
    epsilon: float


def room_for(width: int, hidden: int) -> int:
    return max(2 * width + 1, hidden) + _STRIP


def packed(layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Weights in the order of use: by layer, by strip, the biases and then each input."""
    parts = []
    for weights, biases in layers:
        table = np.zeros((-(-len(biases) // _STRIP) * _STRIP, 1 + weights.shape[1]), np.float32)
        table[: len(biases), 0], table[: len(biases), 1:] = biases, weights
        parts.append(table.reshape(-1, _STRIP, table.shape[1]).transpose(0, 2, 1).ravel())
    return np.concatenate(parts)


@routine
def _linear(w: Pointer, inputs: Pointer, count: int, outputs: Pointer, size: int) -> Pointer:
    """Apply one layer, and return the weights of the next."""
    for strip in range(0, size, _STRIP):
        a, b, c, d = splat(w[0]), splat(w[1]), splat(w[2]), splat(w[3])
        e, f, g, h = splat(w[4]), splat(w[5]), splat(w[6]), splat(w[7])
        for i in range(count):
            x, w = inputs[i], at(w, _STRIP)
            a, b, c, d = fma(x, w[0], a), fma(x, w[1], b), fma(x, w[2], c), fma(x, w[3], d)
            e, f, g, h = fma(x, w[4], e), fma(x, w[5], f), fma(x, w[6], g), fma(x, w[7], h)
        w, out = at(w, _STRIP), at(outputs, strip)
        out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = a, b, c, d, e, f, g, h
    return w


@routine
def _perceptron(
    nodes: NetworkNodes, weights: Pointer, values: Pointer, count: int, layers: int, size: int
) -> Pointer:
    """Map `count` values to `size`, and return where they are. Twice the room is overwritten."""
    spare = at(values, nodes.room)
    for _ in range(layers):
        weights = _linear(weights, values, count, spare, nodes.hidden)
        values, spare, count = spare, values, nodes.hidden
        for i in range(count):
            values[i] = values[i] / (1 + exp_minus(maximum(minimum(values[i], 30), -30)))
    _linear(weights, values, count, spare, size)
    return spare


@inline
def _normalise(nodes: NetworkNodes, values: Pointer, embedding: Pointer) -> None:
    power = full(0)
    for i in range(nodes.width):
        power = fma(values[i], values[i], power)
    scale = 1 / sqrt(fma(power, 1 / nodes.width, nodes.epsilon))
    for i in range(nodes.width):
        embedding[i] = values[i] * scale


def prepare_network(nodes: NetworkNodes, items: Pointer, count: int) -> bool:
    return is_free_of_nan(items, count * nodes.width)


def check_network(
    nodes: NetworkNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int
) -> None:
    (weights, inputs), width = tools, nodes.width
    for item in range(half):
        for i in range(width):
            inputs[i] = parent[item * width + i]
            inputs[width + i] = parent[(half + item) * width + i]
        outputs = _perceptron(nodes, weights, inputs, 2 * width, nodes.layers, width)
        _normalise(nodes, outputs, at(child, item * width))


def bit_network(
    nodes: NetworkNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    weights, inputs, width = at(tools[0], nodes.bit_weights), tools[1], nodes.width
    for item in range(half):
        for i in range(width):
            left = parent[item * width + i]
            inputs[i] = against(left, bits[item]) if 2 * i < width else left
            inputs[width + i] = parent[(half + item) * width + i]
        inputs[2 * width] = against(full(1), bits[item])
        outputs = _perceptron(nodes, weights, inputs, 2 * width + 1, nodes.layers, width)
        _normalise(nodes, outputs, at(child, item * width))


def logits_network(nodes: NetworkNodes, tools: Pointer, items: Pointer, count: int) -> None:
    weights, inputs, one = at(tools[0], nodes.decision_weights), tools[1], np.intp(1)
    for item in range(count):
        for i in range(nodes.width):
            inputs[i] = items[item * nodes.width + i]
        items[item] = _perceptron(nodes, weights, inputs, nodes.width, one, one)[0]
