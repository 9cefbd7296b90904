"""The successive walk as a loop over a flat program, and its entry points.

It repeats `decoding.walk`, because compiled code cannot call tensor models. The embeddings of level
l start at item 2^l * blocks. `bits` starts as u with the frozen values, and ends as the codeword.
"""

from typing import Any

import numpy as np

from neuralpolar.kernels import LANES, ONE
from neuralpolar.kernels.jit import by_type, kernel, routine
from neuralpolar.kernels.nodes.dispatch import Nodes, bit_node, check_node, prepare, to_logits
from neuralpolar.kernels.vectors.functions import Pointer, full
from neuralpolar.kernels.vectors.memory import at, lanes, pointer, vectors
from neuralpolar.kernels.vectors.rows import add_second_half, collect, spread, transform
from neuralpolar.kernels.vectors.simd import any_lane, lane_numbers, splat, where
from neuralpolar.kernels.walks import dependence, greedy, program, shaping
from neuralpolar.kernels.walks import paths as listed
from neuralpolar.kernels.walks.dependence import Registers
from neuralpolar.kernels.walks.greedy import Genie, Greedy
from neuralpolar.kernels.walks.paths import Paths
from neuralpolar.kernels.walks.range_coder import Oracle, consult
from neuralpolar.kernels.walks.shaping import ShapedPaths, Shaper

_POLICIES = Greedy, Genie, Shaper, Oracle, Paths, ShapedPaths
_decide = by_type(
    _POLICIES,
    greedy.decide_greedily,
    greedy.record,
    shaping.shape,
    consult,
    listed.decide_for_list,
    shaping.decide_for_shaped_list,
)
_STAY = [greedy.stay] * 4
_after_first = by_type(_POLICIES, *_STAY, listed.follow_first_child, shaping.follow_first_child)
_after_second = by_type(_POLICIES, *_STAY, listed.follow_second_child, shaping.follow_second_child)
_descend = by_type(_POLICIES, *[shaping.walk_alone] * 5, shaping.descend_prior)


@routine
def _keep(kept: Pointer, child: Pointer, level: int, zeros: int, width: int) -> None:
    for position in range(1 << level):
        found, ones = level, position
        while ones:
            found, ones = found - 1, ones & (ones - 1)
        if found >= zeros:
            for i in range(position * width, (position + 1) * width):
                child[i] = kept[i]


@routine
def walk(
    nodes: Nodes, policy: Any, tools: Any, steps: Pointer, count: int, items: Pointer, word: Pointer
) -> None:
    blocks, width = policy.blocks, nodes.width
    for number in range(count):
        step, level, start = steps[3 * number], steps[3 * number + 1], steps[3 * number + 2]
        size = 1 << level
        half = (size >> 1) * blocks
        own, child = at(items, size * blocks * width), at(items, half * width)
        bits = at(word, start * blocks)
        if step == program.CHECK:
            check_node(nodes, tools, own, child, half)
            _descend(policy, step, level, bits)
        elif step == program.BIT:
            _after_first(policy, level, own, size, width)
            bit_node(nodes, tools, own, bits, child, half)
            _descend(policy, step, level, bits)
        elif step == program.COMBINE:
            _after_second(policy, level, bits, size >> 1, ONE)
            add_second_half(bits, half)
        elif step >= program.KEEP_FIRST:
            kept = at(own, (step - program.KEEP_FIRST) * half * width)
            _keep(kept, child, level - 1, start, blocks * width)
        else:
            if step != program.KNOWN:
                to_logits(nodes, tools, own, size * blocks)
            _decide(policy, step, own, bits, start, size)


@routine
def _load(
    nodes: Nodes, frames: Pointer, count: int, n: int, items: Pointer, index: Pointer, group: int
) -> bool:
    """Make the root's embeddings. Return whether the frames are free of NaN."""
    blocks, width = (group + LANES - 1) // LANES, nodes.width
    root = at(items, n * blocks * width)
    if width == 1:
        spread(frames, n, count, n, root, index, group, width)
        return prepare(nodes, root, n * blocks)
    # A few positions at a time, so that wide embeddings are still in the cache.
    slab = min(n, LANES if width < 4 else 4) * width
    for first in range(0, n * width, slab):
        spread(at(frames, first), n * width, count, slab, root, at(index, first), group, width)
        for column in range(first, first + slab, width):
            if not prepare(nodes, at(root, index[column]), blocks):
                return False
    return True


@routine
def _freeze(
    frozen: np.ndarray, first: int, count: int, n: int, bits: Pointer, index: Pointer, group: int
) -> None:
    """Put the frozen values in u, and the CRC mask just after it."""
    shared, columns = len(frozen) == 1, frozen.shape[1]
    for i in range(n * ((group + LANES - 1) // LANES)):
        bits[i] = splat(np.int8(0))
    values = at(pointer(frozen), 0 if shared else first * columns)
    spread(values, columns, 1 if shared else count, columns, bits, index, group, ONE)


@routine
def _syndromes(bits: Pointer, rows: Pointer, remainders: Pointer, count: int) -> Any:
    total = splat(np.int64(0))
    for i in range(count):
        total = where(bits[rows[i]] != 0, total ^ remainders[i], total)
    return total


@kernel
def decode(nodes: Nodes, weights: np.ndarray, plan: Any, room: Any, arrays: Any) -> bool:
    """Decode without a list. Return False at the first NaN.

    `decoding.compiled` describes `plan` and `room`. `arrays` holds the inputs to E's last step, the
    frozen values, and space for the messages and for whether each passes its CRC.
    """
    n, steps, input_rows, frozen_rows, message_rows, remainders, table = plan
    inputs, frozen, messages, passed = arrays
    items, bits, tools = vectors(room[0]), vectors(room[1]), (pointer(weights), vectors(room[2]))
    k, registers = (
        messages.shape[1],
        Registers(len(table) > 0, ONE, pointer(table), vectors(room[3])),
    )
    for first in range(0, len(inputs), LANES):
        count = min(LANES, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        if not _load(nodes, frames, count, n, items, pointer(input_rows), ONE):
            return False
        _freeze(frozen, first, count, n, bits, pointer(frozen_rows), ONE)
        dependence.empty(registers)
        walk(nodes, Greedy(ONE, registers), tools, pointer(steps), len(steps), items, bits)
        transform(bits, n, ONE)
        dependence.undo(registers, bits, n)
        collect(bits, pointer(message_rows), at(pointer(messages), first * k), count, k)
        syndromes = _syndromes(bits, pointer(message_rows), pointer(remainders), len(remainders))
        for frame in range(count):
            passed[first + frame] = any_lane((syndromes == 0) & (lane_numbers() == frame))
    return True


@kernel
def decode_list(
    nodes: Nodes,
    weights: np.ndarray,
    plan: Any,
    room: Any,
    arrays: Any,
    group: int,
    list_size: int,
    prior: Any,
) -> bool:
    """`decode` with a list, whose paths take `group` lanes.

    `prior` is None, or a shaped code's nodes, root sections and thresholds.
    """
    n, steps, input_rows, frozen_rows, message_rows, remainders, table = plan
    inputs, frozen, messages, passed = arrays
    items, bits, tools = vectors(room[0]), vectors(room[1]), (pointer(weights), vectors(room[2]))
    blocks, together = (group + LANES - 1) // LANES, max(1, LANES // group)
    exact = nodes.exact or prior is not None
    registers = Registers(len(table) > 0, blocks, pointer(table), vectors(room[3]))
    own = vectors(room[4]), vectors(room[5]), vectors(room[6])
    paths = Paths(blocks, group, list_size, exact, own[0], own[1], own[2], registers)
    costs, rows = lanes(paths.numbers), pointer(message_rows)
    for first in range(0, len(inputs), together):
        count = min(together, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        if not _load(nodes, frames, count, n, items, pointer(input_rows), group):
            return False
        _freeze(frozen, first, count, n, bits, pointer(frozen_rows), group)
        for lane in range(blocks * LANES):
            costs[lane] = np.inf if lane % group else 0
        dependence.empty(registers)
        if prior is None:
            walk(nodes, paths, tools, pointer(steps), len(steps), items, bits)
        else:
            shaping.fill_root(vectors(room[7]), n * blocks, prior[1])
            shaped = ShapedPaths(blocks, paths, prior[0], vectors(room[7]), pointer(prior[2]))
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
                if passes > best_passes or (passes == best_passes and costs[lane] < costs[best]):
                    best, best_passes = lane, passes
            passed[first + frame] = best_passes
            for i in range(messages.shape[1]):
                messages[first + frame, i] = lanes(bits)[rows[i] * LANES + best]
    return True


@kernel
def measure(
    nodes: Nodes, weights: np.ndarray, plan: Any, room: Any, arrays: Any, limit: float
) -> bool:
    """Add the `Genie` sums for inputs and their sent bits to ``totals[n, 3]``."""
    n, steps, input_rows, sent_rows = plan
    inputs, sent, totals = arrays
    items, bits, tools = vectors(room[0]), vectors(room[1]), (pointer(weights), vectors(room[2]))
    sums = vectors(room[3])
    for i in range(3 * n):
        sums[i] = full(0)
    for first in range(0, len(inputs), LANES):
        count = min(LANES, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        if not _load(nodes, frames, count, n, items, pointer(input_rows), ONE):
            return False
        spread(at(pointer(sent), first * n), n, count, n, bits, pointer(sent_rows), ONE, ONE)
        transform(bits, n, ONE)
        genie = Genie(ONE, sums, where(lane_numbers() < count, full(1), 0), limit)
        walk(nodes, genie, tools, pointer(steps), len(steps), items, bits)
    for i in range(3 * n * LANES):
        pointer(totals)[i // LANES] += lanes(sums)[i]
    return True


@kernel
def shape(prior: Any, plan: Any, room: Any, u: np.ndarray, words: np.ndarray) -> None:
    """Give the codewords for u, once its shaping bits are drawn. `prior` is as in `decode_list`."""
    nodes, sections, thresholds = prior
    n, steps, rows, positions = plan
    items, bits = vectors(room[0]), vectors(room[1])
    for first in range(0, len(u), LANES):
        count = min(LANES, len(u) - first)
        shaping.fill_root(items, n, sections)
        spread(at(pointer(u), first * n), n, count, n, bits, pointer(rows), ONE, ONE)
        walk(
            nodes, Shaper(ONE, pointer(thresholds)), items, pointer(steps), len(steps), items, bits
        )
        collect(bits, pointer(positions), at(pointer(words), first * n), count, n)
