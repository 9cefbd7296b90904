"""The successive walk as a loop over a flat program, and its entry points.

It repeats the tensor walk, because compiled code cannot call tensor models. `bits` starts as u with
the frozen values, and ends as the codeword.
"""

from typing import Any

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import by_type, kernel, routine
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.int8 import BLOCKS, Int8Nodes, fill_root
from neuralpolar.backends.kernels.vectors.functions import Pointer, full
from neuralpolar.backends.kernels.vectors.memory import at, lanes, pointer, vectors, wide_bytes
from neuralpolar.backends.kernels.vectors.rows import collect, spread, transform
from neuralpolar.backends.kernels.vectors.simd import any_lane, lane_numbers, splat, to_word, where
from neuralpolar.backends.kernels.walks import dependence, descent, greedy, greedy_int8, shaping
from neuralpolar.backends.kernels.walks import paths as listed
from neuralpolar.backends.kernels.walks.greedy import Genie, Greedy
from neuralpolar.backends.kernels.walks.greedy_int8 import GreedyInt8
from neuralpolar.backends.kernels.walks.paths import Paths
from neuralpolar.backends.kernels.walks.range_coder import Oracle, consult
from neuralpolar.backends.kernels.walks.shaping import ShapedPaths, Shaper
from neuralpolar.backends.program import ops

_POLICIES = Greedy, Genie, Shaper, Oracle, GreedyInt8, Paths, ShapedPaths
_decide = by_type(
    _POLICIES,
    greedy.decide_greedily,
    greedy.record,
    shaping.shape,
    consult,
    greedy_int8.decide_int8,
    listed.decide_for_list,
    shaping.decide_for_shaped_list,
)
_descend = by_type(
    _POLICIES,
    *[descent.descend_alone] * 4,
    greedy_int8.descend_int8,
    descent.descend_paths,
    shaping.descend_both,
)
_logits = by_type(
    _POLICIES, *[descent.logits_alone] * 5, descent.logits_of_paths, shaping.logits_of_model
)
_combine = by_type(
    _POLICIES,
    *[greedy.combine] * 4,
    greedy_int8.combine_words,
    listed.combine_paths,
    shaping.combine_shaped,
)


@routine
def walk(
    nodes: Nodes,
    policy: Any,
    tools: Pointer,
    steps: Pointer,
    count: int,
    items: Pointer,
    word: Pointer,
) -> None:
    for row in range(0, 4 * count, 4):
        kind, level, start, _ = step = steps[row], steps[row + 1], steps[row + 2], steps[row + 3]
        size, bits = 1 << level, at(word, start * policy.blocks)
        if kind == ops.COMBINE:
            _combine(policy, level, bits, size >> 1)
        elif kind <= ops.BIT or kind >= ops.KEEP_FIRST:
            _descend(policy, nodes, tools, step, items, bits)
        else:
            logits = items if kind == ops.KNOWN else _logits(policy, nodes, tools, step, items)
            _decide(policy, kind, logits, bits, start, size)


@routine
def _freeze(
    frozen: np.ndarray, first: int, count: int, n: int, bits: Pointer, index: Pointer, group: int
) -> None:
    for i in range(n * ((group + LANES - 1) // LANES)):
        bits[i] = splat(np.int8(0))
    _place(frozen, first, count, bits, index, group)


@routine
def _place(
    frozen: np.ndarray, first: int, count: int, bits: Pointer, index: Pointer, group: int
) -> None:
    """Put the frozen values in u, and the CRC mask just after it."""
    shared, columns = len(frozen) == 1, frozen.shape[1]
    values = at(pointer(frozen), 0 if shared else first * columns)
    spread(values, columns, 1 if shared else count, columns, bits, index, group, ONE)


@routine
def _syndromes(bits: Pointer, rows: Pointer, remainders: Pointer, count: int) -> Any:
    total = splat(np.int64(0))
    for i in range(count):
        total = where(bits[rows[i]] != 0, total ^ remainders[i], total)
    return total


@kernel
def decode(nodes: Nodes, weights: np.ndarray, plan: tuple, buffers: tuple, arrays: tuple) -> bool:
    """Decode without a list. Return False at the first NaN.

    `backends.numba` describes `plan` and `buffers`. `arrays` holds the inputs to E's last step, the
    frozen values, and space for the messages and for whether each passes its CRC.
    """
    n, steps, input_rows, frozen_rows, rows, remainders, table = plan
    (inputs, frozen, messages, passed), k = arrays, arrays[2].shape[1]
    items = vectors(buffers[0])
    bits = vectors(buffers[1])
    tools = (pointer(weights), vectors(buffers[2]))
    registers = dependence.opened(table, ONE, buffers[3], bits)
    for first in range(0, len(inputs), LANES):
        count = min(LANES, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        size = len(input_rows) // nodes.width
        if not descent.load_root(nodes, frames, count, size, items, pointer(input_rows), ONE):
            return False
        _freeze(frozen, first, count, n, bits, pointer(frozen_rows), ONE)
        dependence.empty(registers)
        walk(nodes, Greedy(ONE, registers), tools, pointer(steps), len(steps), items, bits)
        transform(bits, n, ONE)
        dependence.undo(registers, bits, n)
        collect(bits, pointer(rows), at(pointer(messages), first * k), count, k)
        syndromes = _syndromes(bits, pointer(rows), pointer(remainders), len(remainders))
        for frame in range(count):
            passed[first + frame] = any_lane((syndromes == 0) & (lane_numbers() == frame))
    return True


@kernel
def decode_int8(nodes: Int8Nodes, plan: tuple, buffers: tuple, arrays: tuple) -> bool:
    """`decode` in 8 bits, for a code without dependent bits."""
    (n, steps, input_rows, frozen_rows), (inputs, frozen) = plan[:4], arrays[:2]
    # All that lies before the root is spare outside the walk, and takes the frozen values as bytes.
    spare, bits, u = vectors(buffers[0]), pointer(buffers[1]), pointer(buffers[2])
    items = at(spare, (len(buffers[2]) - n) * BLOCKS)
    policy = GreedyInt8(ONE, u, len(frozen) == 1 and not frozen.any())
    for first in range(0, len(inputs), BLOCKS * LANES):
        count = min(BLOCKS * LANES, len(inputs) - first)
        if len(frozen) > 1 or first == 0:
            for done in range(0, count, LANES):
                column, rows = at(spare, done // LANES), pointer(frozen_rows)
                _place(frozen, first + done, min(LANES, count - done), column, rows, ONE)
            for row in frozen_rows:
                u[row // BLOCKS] = to_word(wide_bytes(at(spare, row))[0] != 0)
        frames, root = at(pointer(inputs), first * n), at(items, n * BLOCKS)
        if not fill_root(nodes, frames, count, n, root, pointer(input_rows), spare):
            return False
        walk(nodes, policy, spare, pointer(steps), len(steps), items, bits)
        greedy_int8.deliver(u, plan, arrays, first, count, buffers[3:])
    return True


@kernel
def decode_list(
    nodes: Nodes,
    weights: np.ndarray,
    plan: tuple,
    buffers: tuple,
    arrays: tuple,
    group: int,
    list_size: int,
    first_free: int,
    crc_paths: int,
    prior: Any,
    storage: tuple,
) -> bool:
    """`decode` with a list, whose paths take `group` lanes.

    `prior` is None, or a shaped code's nodes, root sections and thresholds. `storage` is
    `descent.Apart` or `sharing.Tables`.
    """
    n, steps, input_rows, frozen_rows, message_rows, remainders, table = plan
    inputs, frozen, messages, passed = arrays
    items = vectors(buffers[0])
    bits = vectors(buffers[1])
    tools = (pointer(weights), vectors(buffers[2]))
    blocks, together = (group + LANES - 1) // LANES, max(1, LANES // group)
    exact = nodes.exact or prior is not None
    registers = dependence.opened(table, blocks, buffers[3], bits)
    numbers, origins = vectors(buffers[4]), vectors(buffers[5])
    rows_of_paths = numbers, origins, vectors(buffers[6]), vectors(buffers[7])
    kept = descent.opened(storage)
    paths = Paths(blocks, group, list_size, exact, first_free, *rows_of_paths, registers, kept)
    costs, rows = lanes(paths.numbers), pointer(message_rows)
    for first in range(0, len(inputs), together):
        count = min(together, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        batch = frames, count, len(input_rows) // nodes.width, pointer(input_rows)
        if not descent.fill_root(kept, paths, nodes, batch, items):
            return False
        _freeze(frozen, first, count, n, bits, pointer(frozen_rows), group)
        for lane in range(blocks * LANES):
            costs[lane] = np.inf if lane % group else 0
        dependence.empty(registers)
        if prior is None:
            walk(nodes, paths, tools, pointer(steps), len(steps), items, bits)
        else:
            shaped = ShapedPaths(blocks, paths, prior[0], vectors(buffers[8]), pointer(prior[2]))
            descent.fill_prior(kept, paths, n, shaped.items, prior[1])
            walk(nodes, shaped, tools, pointer(steps), len(steps), items, bits)
        transform(bits, n, blocks)
        dependence.undo(registers, bits, n)

        syndromes = splat(np.int64(0))
        for frame in range(count):
            best, best_passes = frame * group, False
            for lane in range(frame * group, frame * group + list_size):
                if lane % LANES == 0:
                    word = at(bits, lane // LANES)
                    syndromes = _syndromes(word, rows, pointer(remainders), len(remainders))
                passes = any_lane((syndromes == 0) & (lane_numbers() == lane % LANES))
                passes &= costs[lane] < np.inf
                if passes and crc_paths < list_size:
                    ahead = 0
                    for other in range(frame * group, frame * group + list_size):
                        is_tied = costs[other] == costs[lane] and other < lane
                        ahead += costs[other] < costs[lane] or is_tied
                    passes = ahead < crc_paths
                if passes > best_passes or (passes == best_passes and costs[lane] < costs[best]):
                    best, best_passes = lane, passes
            passed[first + frame] = best_passes
            for i in range(messages.shape[1]):
                messages[first + frame, i] = lanes(bits)[rows[i] * LANES + best]
    return True


@kernel
def measure(
    nodes: Nodes, weights: np.ndarray, plan: tuple, buffers: tuple, arrays: tuple, limit: float
) -> bool:
    """Add the `Genie` sums for inputs and their sent bits to ``totals[n, 3]``."""
    n, steps, input_rows, sent_rows = plan
    inputs, sent, totals = arrays
    items = vectors(buffers[0])
    bits = vectors(buffers[1])
    tools = (pointer(weights), vectors(buffers[2]))
    sums = vectors(buffers[3])
    for i in range(3 * n):
        sums[i] = full(0)
    for first in range(0, len(inputs), LANES):
        count = min(LANES, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        if not descent.load_root(nodes, frames, count, n, items, pointer(input_rows), ONE):
            return False
        spread(at(pointer(sent), first * n), n, count, n, bits, pointer(sent_rows), ONE, ONE)
        transform(bits, n, ONE)
        genie = Genie(ONE, sums, where(lane_numbers() < count, full(1), 0), limit)
        walk(nodes, genie, tools, pointer(steps), len(steps), items, bits)
    for i in range(3 * n * LANES):
        pointer(totals)[i // LANES] += lanes(sums)[i]
    return True


@kernel
def shape(prior: tuple, plan: tuple, buffers: tuple, u: np.ndarray, words: np.ndarray) -> None:
    """Give the codewords for u, once its shaping bits are drawn. `prior` is as in `decode_list`."""
    nodes, sections, thresholds = prior
    n, steps, rows, positions = plan
    items, bits = vectors(buffers[0]), vectors(buffers[1])
    policy = Shaper(ONE, pointer(thresholds))
    for first in range(0, len(u), LANES):
        count = min(LANES, len(u) - first)
        descent.repeat_sections(at(items, n * nodes.width), n, sections)
        spread(at(pointer(u), first * n), n, count, n, bits, pointer(rows), ONE, ONE)
        walk(nodes, policy, items, pointer(steps), len(steps), items, bits)
        collect(bits, pointer(positions), at(pointer(words), first * n), count, n)
