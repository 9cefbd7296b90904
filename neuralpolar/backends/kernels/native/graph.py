"""Running a recorded list of tensor operations, such as a model's E, on a heap of floats."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.standalone import equalising, lumping, perceptron
from neuralpolar.backends.kernels.vectors import functions, simd
from neuralpolar.backends.kernels.vectors.functions import Floats, Pointer, full
from neuralpolar.backends.kernels.vectors.memory import (
    as_array,
    at,
    lanes,
    load,
    pointer,
    store,
    vectors,
)
from neuralpolar.backends.kernels.vectors.simd import where

COLUMNS = 12
_search = routine(equalising.search_lanes.py_func)


class Op(IntEnum):
    """An instruction is one of these, the place of its result, and its operands.

    LOAD: a count, and a place among the constants.
    GATHER: segments, columns, a place among the tables, and `SINGLE`, `ROW` or `REPEATED`. A
        segment is a number of rows, each column's first source, and its step from row to row.
    TAKE: a count of row numbers and their place, and a matrix's place, rows and columns.
    MULTIPLY: a count of matrices, and then as `_multiply` unpacks them.
    SEARCH, LUMP: as `_fused` unpacks them.
    The others work on each element: a count, and a place and a step of 0 or 1 for each operand.
    """

    LOAD, GATHER, TAKE, MULTIPLY, SEARCH, LUMP = range(6)
    ADD, SUBTRACT, TIMES, DIVIDE, MOST, LEAST, LESS, EQUAL, WHERE = range(6, 15)
    EXP, LOG, LOG1P, SQRT, ROUND, SILU = range(15, 21)


# What a source of `GATHER` gives: one number, the 16 from there on, or one number 16 times.
SINGLE, ROW, REPEATED = range(3)


class Graph(NamedTuple):
    """The input lies at the start of the `heap`, and the result at `output`.

    `floors` has the two of a shortener, or is None if no instruction is for one.
    """

    instructions: np.ndarray
    tables: np.ndarray
    constants: np.ndarray
    heap: np.ndarray
    output: int
    floors: Any


@inline
def _function(op: int, a: Floats) -> Floats:
    if op == Op.SILU:
        return a / functions.one_over_sigmoid(a)
    if op == Op.EXP:
        power = functions.exp_minus(functions.clamped(simd.negated(a), 87))
        return where(a < -87, 0, where(a > 87, np.inf, power))
    if op == Op.LOG or op == Op.LOG1P:
        logarithm, pole = (functions.log(a), 0) if op == Op.LOG else (functions.log1p(a), -1)
        return where(a == pole, -np.inf, where(a < np.inf, logarithm, a))
    if op == Op.SQRT:
        return simd.sqrt(a)
    return where(functions.absolute(a) < 2.0**22, a + 1.5 * 2**23 - 1.5 * 2**23, a)


@inline
def _arithmetic(op: int, a: Floats, b: Floats, c: Floats) -> Floats:
    if op <= Op.TIMES:
        return a * b if op == Op.TIMES else a + b if op == Op.ADD else a - b
    if op <= Op.LEAST:
        return a / b if op == Op.DIVIDE else where(a < b if op == Op.MOST else b < a, b, a)
    if op == Op.WHERE:
        return where(a != 0, b, c)
    return where(a < b if op == Op.LESS else a == b, full(1), 0)


@routine
def _map(heap: Pointer, row: tuple) -> None:
    op, out, count = row[0], at(heap, row[1]), row[2]
    a, b, c = at(heap, row[3]), at(heap, row[5]), at(heap, row[7])
    step_a, step_b, step_c = row[4], row[6], row[8]
    if op >= Op.EXP:
        for i in range(0, count, LANES):
            store(at(out, i), _function(op, load(at(a, i * step_a))))
        return
    for i in range(0, count, LANES):
        operands = load(at(a, i * step_a)), load(at(b, i * step_b)), load(at(c, i * step_c))
        store(at(out, i), _arithmetic(op, *operands))


@routine
def _gather(heap: Pointer, row: tuple, table: Pointer) -> None:
    out, columns, unit = at(heap, row[1]), row[3], row[5]
    for _ in range(row[2]):
        rows, firsts, steps = table[0], at(table, 1), at(table, 1 + columns)
        if unit != SINGLE:
            for line in range(rows):
                for column in range(columns):
                    source = at(heap, firsts[column] + line * steps[column])
                    values = load(source) if unit == ROW else simd.splat(source[0])
                    store(at(out, (line * columns + column) * LANES), values)
        elif columns < LANES:  # the inner loop should be the long one
            for column in range(columns):
                source, step = at(heap, firsts[column]), steps[column]
                for line in range(rows):
                    out[line * columns + column] = source[line * step]
        else:
            for line in range(rows):
                for column in range(columns):
                    out[line * columns + column] = heap[firsts[column] + line * steps[column]]
        out, table = at(out, rows * columns * (1 if unit == SINGLE else LANES)), at(steps, columns)


@routine
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@routine
def _multiply(heap: Pointer, row: tuple) -> None:
    """The right matrices' rows, the biases and the results are whole, aligned vectors."""
    out, count, left, next_left, down, across, right, biases, rows, terms, span = row[1:]
    for i in range(count):
        onto = at(heap, biases // LANES), 0 * ONE, at(heap, out // LANES + i * rows * span)
        matrices = (
            at(lanes(heap), left + i * next_left),
            at(heap, right // LANES + i * terms * span),
        )
        perceptron.multiply(matrices[0], (down, across), (rows, terms, span), matrices[1], onto)


@routine
def _fused(floors: Any, heap: Pointer, row: tuple) -> None:
    if floors is None:
        return
    out, scratch, a, b, c, d, n, size, count, frames, _ = row[1:]
    floats = lanes(heap)
    if row[0] == Op.LUMP:
        chain = at(floats, a), at(floats, b), at(floats, c)
        sizes = frames, frames, n, size, count
        lumping.lump(chain, sizes, floors[1], at(floats, out), at(heap, scratch // LANES))
        return
    centres, heads = as_array(at(floats, a), (n, LANES * ONE)), as_array(at(floats, b), (n, size))
    inputs = centres, heads, as_array(at(floats, c), (n, count)), as_array(at(floats, d), (n,))
    outputs = (
        as_array(at(floats, out), (ONE,)),
        as_array(at(floats, out + n * size * LANES), (ONE,)),
    )
    _search(inputs, outputs, as_array(at(floats, scratch), (ONE,)), 0, floors[0], floors[1])


@routine
def evaluate(graph: Graph) -> Pointer:
    """Run the graph on the input in its heap, and return where the result is."""
    heap = lanes(vectors(graph.heap))
    for step in range(len(graph.instructions)):
        row: Any = to_fixed_tuple(graph.instructions[step], COLUMNS)  # type: ignore[call-arg]
        if row[0] == Op.LOAD:
            copy(at(pointer(graph.constants), row[3]), at(heap, row[1]), row[2])
        elif row[0] == Op.GATHER:
            _gather(heap, row, at(pointer(graph.tables), row[4]))
        elif row[0] == Op.TAKE:
            for i in range(row[2]):
                number = heap[row[3] + i]
                line = int(min(number, row[5] - 1)) if number > 0 else 0
                copy(at(heap, row[4] + line * row[6]), at(heap, row[1] + i * row[6]), row[6])
        elif row[0] == Op.MULTIPLY:
            _multiply(vectors(graph.heap), row)
        elif row[0] <= Op.LUMP:
            _fused(graph.floors, vectors(graph.heap), row)
        else:
            _map(heap, row)
    return at(heap, graph.output)
