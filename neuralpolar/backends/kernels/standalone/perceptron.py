"""`models.Perceptron` and its gradient, on a few rows at a time, so that all stays in the cache.

A network is (sizes, weights): its inputs and then each layer's outputs, and each layer's matrix and
biases, end to end. Here a row is a few vectors, padded with zeros.
"""

from collections.abc import Sequence

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import inline, kernel, routine
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors import memory
from neuralpolar.backends.kernels.vectors.functions import Pointer, full, one_over_sigmoid
from neuralpolar.backends.kernels.vectors.memory import at
from neuralpolar.backends.kernels.vectors.simd import (
    STRIP,
    add_products,
    fma,
    lane_numbers,
    load_each,
    store_each,
    where,
)

_TILE = 32
_PRODUCTS_FOR_A_THREAD = 2**22


@inline
def _span(size: int) -> int:
    return (size + LANES - 1) // LANES


@routine
def multiply(
    a: Pointer, steps: tuple[int, int], shape: tuple[int, int, int], b: Pointer, onto: tuple
) -> None:
    """Add a matrix of numbers, with these steps down and across, times one of vectors.

    `shape` is the rows, the terms and the vectors in a row. `onto` is where the sums start, the
    step between the rows there, and where they go.
    """
    (down, across), (rows, terms, span), (start, step, out) = steps, shape, onto
    for row in range(0, rows, STRIP):
        for column in range(span):
            totals, factors = load_each(at(start, row * step + column), step), at(a, row * down)
            for term in range(terms):
                vector = b[term * span + column]
                totals = add_products(totals, vector, at(factors, term * across), down)
            store_each(at(out, row * span + column), span, totals)


@routine
def _take(source: Pointer, count: int, size: int, tile: Pointer, height: int) -> None:
    """`count` rows of `size` numbers, and zeros up to `height`."""
    span = _span(size)
    whole = max(0, count - (LANES + size - 1) // size)  # these can be read past their end
    for row in range(whole):
        for column in range(span):
            values = memory.load(at(source, row * size + column * LANES))
            tile[row * span + column] = where(lane_numbers() < size - column * LANES, values, 0)
    for i in range(whole * span, height * span):
        tile[i] = full(0)
    for row in range(whole, count):
        for i in range(size):
            memory.lanes(tile)[row * span * LANES + i] = source[row * size + i]


@routine
def _give(tile: Pointer, count: int, size: int, target: Pointer) -> None:
    span = _span(size)
    whole = max(0, count - (LANES + size - 1) // size)
    for row in range(whole):
        for column in range(span):
            memory.store(at(target, row * size + column * LANES), tile[row * span + column])
    for row in range(whole, count):
        for i in range(size):
            target[row * size + i] = memory.lanes(tile)[row * span * LANES + i]


@routine
def _turn(matrix: Pointer, inputs: int, outputs: int, table: Pointer, is_back: bool) -> None:
    """Copy a layer to a table whose rows are its biases and each input's weights, or back."""
    numbers, width = memory.lanes(table), _span(outputs) * LANES
    for output in range(outputs):
        for i in range(-1, inputs):
            place = output * inputs + i if i >= 0 else outputs * inputs + output
            if is_back:
                matrix[place] = numbers[(i + 1) * width + output]
            else:
                numbers[(i + 1) * width + output] = matrix[place]


@kernel
def _forward(
    sizes: np.ndarray,
    weights: np.ndarray,
    buffers: tuple,
    x: np.ndarray,
    y: np.ndarray,
    keeps: bool,
) -> None:
    """`buffers` is for the tables, two tiles, and the hidden layers' sums, which it may keep."""
    widest, table, matrix = _span(sizes.max()), memory.vectors(buffers[0]), memory.pointer(weights)
    for layer in range(len(sizes) - 1):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        _turn(matrix, inputs, outputs, table, np.bool_(False))
        table, matrix = at(table, (inputs + 1) * _span(outputs)), at(matrix, (inputs + 1) * outputs)
    values, sums, tile = memory.vectors(buffers[1]), memory.vectors(buffers[2]), _TILE * ONE
    for first in range(0, len(x), tile):
        count = min(tile, len(x) - first)
        table = memory.vectors(buffers[0])
        last = at(values, tile * widest)
        _take(at(memory.pointer(x), first * sizes[0]), count, sizes[0], values, tile)
        for layer in range(len(sizes) - 1):
            inputs, span, is_last = sizes[layer], _span(sizes[layer + 1]), layer == len(sizes) - 2
            steps, onto = (_span(inputs) * LANES, ONE), (table, 0 * ONE, last if is_last else sums)
            multiply(memory.lanes(values), steps, (tile, inputs, span), at(table, span), onto)
            table = at(table, (inputs + 1) * span)
            if not is_last:
                for i in range(tile * span):
                    values[i] = sums[i] / one_over_sigmoid(sums[i])
                sums = at(sums, keeps * tile * span)
        _give(last, count, sizes[-1], at(memory.pointer(y), first * sizes[-1]))


@kernel
def _backward(sizes: np.ndarray, weights: np.ndarray, buffers: tuple, arrays: tuple) -> None:
    """`arrays` is x, and the gradients of y, x and the weights. That of x may have no rows."""
    (x, wanted, of_x, of_weights), layers, tile = arrays, len(sizes) - 1, _TILE * ONE
    widest, sums = _span(sizes.max()), memory.vectors(buffers[2])
    square, area = (widest * LANES + 1) * widest, tile * widest
    matrices, totals = memory.vectors(buffers[0]), at(memory.vectors(buffers[0]), layers * square)
    zeros, values = memory.vectors(buffers[1]), at(memory.vectors(buffers[1]), 3 * area)
    slopes, matrix = at(values, layers * area), memory.pointer(weights)
    for layer in range(layers):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        _take(matrix, outputs, inputs, at(matrices, layer * square), outputs)
        matrix = at(matrix, (inputs + 1) * outputs)
    for first in range(0, len(x), tile):
        count, error, spare = min(tile, len(x) - first), at(zeros, area), at(zeros, 2 * area)
        _take(at(memory.pointer(x), first * sizes[0]), count, sizes[0], values, tile)
        for layer in range(1, layers):
            for i in range(tile * _span(sizes[layer])):
                share = 1 / one_over_sigmoid(sums[i])
                values[layer * area + i] = value = sums[i] * share
                slopes[layer * area + i] = fma(value, 1 - share, share)
            sums = at(sums, tile * _span(sizes[layer]))
        _take(at(memory.pointer(wanted), first * sizes[-1]), count, sizes[-1], error, tile)
        for layer in range(layers - 1, -1, -1):
            inputs, outputs, biases = sizes[layer], sizes[layer + 1], at(totals, layer * square)
            narrow, span = _span(inputs), _span(outputs)
            for column in range(span):
                total = full(0)
                for row in range(tile):
                    total = total + error[row * span + column]
                biases[column] = biases[column] + total
            activations, onto = memory.lanes(at(values, layer * area)), at(biases, span)
            shape = inputs, tile, span
            multiply(activations, (ONE, narrow * LANES), shape, error, (onto, span, onto))
            if layer or len(of_x):
                transposed, shape = at(matrices, layer * square), (tile, outputs, narrow)
                steps, fresh = (span * LANES, ONE), (zeros, 0 * ONE, spare)
                multiply(memory.lanes(error), steps, shape, transposed, fresh)
                error, spare = spare, error
            for i in range(tile * narrow if layer else 0):
                error[i] = error[i] * slopes[layer * area + i]
        if len(of_x):
            _give(error, count, sizes[0], at(memory.pointer(of_x), first * sizes[0]))
    matrix = memory.pointer(of_weights)
    for layer in range(layers):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        _turn(matrix, inputs, outputs, at(totals, layer * square), np.bool_(True))
        matrix = at(matrix, (inputs + 1) * outputs)


def _buffers(sizes: np.ndarray, tables: int, tiles: int) -> tuple[np.ndarray, ...]:
    widest = -(-max(sizes.tolist()) // LANES)
    counts = tables * (widest * LANES + 1) * widest, tiles * _TILE * widest
    return tuple(memory.workspace(count, np.float32, np.zeros) for count in counts)


def forward(network: tuple, x: np.ndarray, keeps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The outputs, and what `backward` needs if it `keeps` that. Only otherwise it uses threads."""
    sizes, weights = network
    y, hidden = np.empty((len(x), sizes[-1]), np.float32), sum(-(-n // LANES) for n in sizes[1:-1])

    def share(_: int, start: int, stop: int) -> np.ndarray:
        sums = memory.workspace((keeps * len(x) + _TILE) * hidden, np.float32)
        buffers = *_buffers(sizes, len(sizes) - 1, 2), sums
        _forward(sizes, weights, buffers, x[start:stop], y[start:stop], keeps)
        return sums

    unit = len(x) if keeps else _TILE * -(-_PRODUCTS_FOR_A_THREAD // (_TILE * len(weights)))
    return y, in_threads(share, len(x), unit)[0]


def backward(
    network: tuple, kept: Sequence, wanted: np.ndarray, follows_x: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From x, its sums and the gradient of y: those of x and of the weights."""
    (sizes, weights), (x, sums), layers = network, kept, len(network[0]) - 1
    gradients = np.empty((follows_x * len(x), x.shape[1]), np.float32), np.empty_like(weights)
    buffers = *_buffers(sizes, 2 * layers, 3 + 2 * layers), sums
    _backward(sizes, weights, buffers, (x, wanted, *gradients))
    return gradients
