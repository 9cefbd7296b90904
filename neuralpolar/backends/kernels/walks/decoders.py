"""The kernels that decode: each loads some frames, walks them, and hands out their messages.

`arrays` holds the inputs to E's last step, the frozen values, and space for the messages and for
whether each passes its CRC. `numba.calls` describes `buffers`. At a NaN they return False.
"""

from typing import Any, NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import kernel, routine
from neuralpolar.backends.kernels.nodes import dispatch
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.llr import LLRNodes
from neuralpolar.backends.kernels.vectors import memory
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import at, lanes, pointer, vectors
from neuralpolar.backends.kernels.vectors.rows import collect, spread, transform
from neuralpolar.backends.kernels.vectors.simd import (
    any_lane,
    lane_numbers,
    splat,
    to_word,
    trailing_zeros,
    where,
)
from neuralpolar.backends.kernels.walks import across, dependence, descent, min_sum
from neuralpolar.backends.kernels.walks.dependence import LONGEST_CRC
from neuralpolar.backends.kernels.walks.greedy import Greedy
from neuralpolar.backends.kernels.walks.paths import Paths
from neuralpolar.backends.kernels.walks.shaping import ShapedPaths
from neuralpolar.backends.kernels.walks.walk import walk


class Plan(NamedTuple):
    """A `Program` in the rows of one kernel's workspace. The CRC's mask lies just after u.

    Attributes:
        message_rows: Those of the message, its CRC and the mask.
        remainders: What each of those adds to the syndrome.
    """

    n: int
    steps: np.ndarray
    input_rows: np.ndarray
    frozen_rows: np.ndarray
    message_rows: np.ndarray
    remainders: np.ndarray
    dependence: np.ndarray
    is_systematic: bool


@routine
def freeze(
    plan: Plan, frozen: np.ndarray, first: int, count: int, bits: Pointer, group: int
) -> None:
    """Start u with the frozen values of `count` frames, and zeros elsewhere."""
    for i in range(plan.n * ((group + LANES - 1) // LANES)):
        bits[i] = splat(np.int8(0))
    _place_frozen(plan, frozen, first, count, bits, group)


@routine
def _place_frozen(
    plan: Plan, frozen: np.ndarray, first: int, count: int, bits: Pointer, group: int
) -> None:
    shared, columns, rows = len(frozen) == 1, frozen.shape[1], pointer(plan.frozen_rows)
    values = at(pointer(frozen), 0 if shared else first * columns)
    spread(values, columns, 1 if shared else count, columns, bits, rows, group, ONE)


@routine
def syndromes_of(plan: Plan, bits: Pointer) -> Any:
    total = splat(np.int64(0))
    for i in range(len(plan.remainders)):
        total = where(bits[plan.message_rows[i]] != 0, total ^ plan.remainders[i], total)
    return total


@routine
def _are_zeros(frozen: np.ndarray) -> bool:
    seen = np.int8(len(frozen) > 1)
    for i in range(frozen.shape[1]):
        seen = np.int8(seen | pointer(frozen)[i])
    return not seen


@kernel
def decode(
    arrays: tuple, buffers: tuple, weights: np.ndarray, nodes: Nodes, plan: Plan, alone: Any
) -> bool:
    """Without a list, a frame a lane. Unless `alone` is None, one frame has all of an item."""
    (inputs, frozen, messages, passed), k, n = arrays, arrays[2].shape[1], plan.n
    items, bits, index = vectors(buffers[0]), vectors(buffers[1]), pointer(plan.input_rows)
    tools, size = (pointer(weights), vectors(buffers[2])), len(plan.input_rows) // nodes.width
    registers = dependence.opened(plan.dependence, ONE, buffers[3], bits)
    together = LANES if alone is None else 1
    for first in range(0, len(inputs), together):
        count = min(together, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        if alone is None:
            is_sound = descent.load_root(nodes, frames, count, size, items, index, ONE)
        else:
            is_sound = descent.load_one_root(nodes, frames, n, items, index)
        if not is_sound:
            return False
        freeze(plan, frozen, first, count, bits, ONE)
        dependence.empty(registers)
        walk(nodes, Greedy(ONE, registers), tools, plan.steps, items, bits)
        if not plan.is_systematic:
            transform(bits, n, ONE)
        dependence.run(registers, bits, n, np.bool_(True))
        collect(bits, pointer(plan.message_rows), at(pointer(messages), first * k), count, k)
        passes = to_word(syndromes_of(plan, bits) == 0)
        for frame in range(count):
            passed[first + frame] = passes >> frame & 1
    return True


@kernel
def decode_min_sum(
    arrays: tuple, buffers: tuple, _: np.ndarray, nodes: LLRNodes, plan: Plan
) -> bool:
    """`decode` for plain min-sum. The first buffer's type says if it is in floats or in bytes."""
    (inputs, frozen), n, rows = arrays[:2], plan.n, plan.message_rows
    items, spare = memory.lines(vectors(buffers[0])), vectors(buffers[1])
    u = lanes(vectors(buffers[2]))
    bits, words = at(u, n + LONGEST_CRC), at(u, 2 * (n + LONGEST_CRC))
    width, has_zeros, index = memory.lane_count(items), _are_zeros(frozen), pointer(plan.input_rows)
    for i in range(n + LONGEST_CRC):
        u[i] = 0
    for first in range(0, len(inputs), width):
        count, frames = min(width, len(inputs) - first), at(pointer(inputs), first * n)
        for done in range(0, count * (not has_zeros and (len(frozen) > 1 or not first)), LANES):
            _place_frozen(plan, frozen, first + done, min(LANES, count - done), spare, ONE)
            for row in plan.frozen_rows:
                u[row] = (u[row] if done else 0) | to_word(spare[row] != 0) << done
        root = at(items, n)
        lines = int(width * inputs.itemsize == 64)  # 64 frames of floats would crowd the cache
        if not min_sum.fill_root(nodes, frames, count, n, root, index, not lines):
            return False
        policy = min_sum.MinSum(ONE, u, has_zeros, memory.lines(at(frames, width * n)), lines)
        walk(nodes, policy, spare, plan.steps, items, bits)
        for i in range(LONGEST_CRC * plan.is_systematic):
            bits[n + i] = u[n + i]
        decided = bits if plan.is_systematic else u
        for line in range(0, len(rows), 64):
            for i in range(min(64, len(rows) - line)):
                words[min_sum.place(line) + 2 * i] = decided[pointer(rows)[line + i]]
        min_sum.deliver(words, plan.remainders, arrays, first, count, memory.lines(spare))
    return True


@kernel
def decode_across(
    arrays: tuple, buffers: tuple, weights: np.ndarray, nodes: Nodes, plan: Plan
) -> bool:
    """`decode` for one frame at a time. The plan's rows count lanes; natural order needs none."""
    (inputs, frozen, messages, passed), n, rows = arrays, plan.n, pointer(plan.message_rows)
    items, bits = at(vectors(buffers[0]), across.SPARE_ITEMS * nodes.width), vectors(buffers[1])
    tools, size, u = (pointer(weights), vectors(buffers[2])), n // LANES, lanes(bits)
    policy = across.Across(0 * ONE, _are_zeros(frozen), at(bits, size + LONGEST_CRC // LANES))
    for frame in range(len(inputs)):
        values, index = at(pointer(inputs), frame * inputs.shape[1]), pointer(plan.input_rows)
        if len(plan.input_rows):
            is_sound = descent.load_root(nodes, values, LANES * ONE, size, items, index, ONE)
        else:
            across.take_natural(values, n, items)
            is_sound = dispatch.prepare(nodes, at(items, size), size)
        if not is_sound:
            return False
        for i in range(size + LONGEST_CRC // LANES):
            bits[i] = splat(np.int8(0))
        fixed = at(pointer(frozen), frame * (len(frozen) > 1) * frozen.shape[1])
        for i in range(0 if policy.has_zeros else frozen.shape[1]):
            u[pointer(plan.frozen_rows)[i]] = fixed[i]
        walk(nodes, policy, tools, plan.steps, items, bits)
        if not plan.is_systematic:
            across.transform_node(bits, 0 * ONE, trailing_zeros(n))
        message, syndrome = at(pointer(messages), frame * messages.shape[1]), 0
        for i in range(messages.shape[1]):
            message[i] = u[rows[i]]
        for i in range(len(plan.remainders)):
            syndrome ^= pointer(plan.remainders)[i] & -np.int64(u[rows[i]])
        passed[frame] = not syndrome
    return True


@kernel
def decode_list(
    arrays: tuple,
    buffers: tuple,
    weights: np.ndarray,
    nodes: Nodes,
    plan: Plan,
    sizes: tuple[int, int, int, int],
    prior: Any,
) -> bool:
    """`decode` with a list.

    `sizes` is a frame's lanes, its paths, the first free bit, and the paths that may try the CRC.
    `prior` is None, or a shaped code's nodes, root sections and thresholds.
    """
    (inputs, frozen, messages, passed), n = arrays, plan.n
    (group, list_size, first_free, crc_paths), rows = sizes, pointer(plan.message_rows)
    items, bits = vectors(buffers[0]), vectors(buffers[1])
    tools = (pointer(weights), vectors(buffers[2]))
    blocks, together = (group + LANES - 1) // LANES, max(1, LANES // group)
    exact, kept = nodes.exact or prior is not None, descent.opened(buffers[9])
    registers = dependence.opened(plan.dependence, blocks, buffers[3], bits)
    numbers, origins = vectors(buffers[4]), vectors(buffers[5])
    rows_of_paths = numbers, origins, vectors(buffers[6]), vectors(buffers[7])
    paths = Paths(blocks, group, list_size, exact, first_free, *rows_of_paths, registers, kept)
    costs = lanes(paths.numbers)
    for first in range(0, len(inputs), together):
        count = min(together, len(inputs) - first)
        frames = at(pointer(inputs), first * inputs.shape[1])
        batch = frames, count, len(plan.input_rows) // nodes.width, pointer(plan.input_rows)
        if not descent.fill_root(kept, paths, nodes, batch, items):
            return False
        freeze(plan, frozen, first, count, bits, group)
        for lane in range(blocks * LANES):
            costs[lane] = np.inf if lane % group else 0
        dependence.empty(registers)
        if prior is None:
            walk(nodes, paths, tools, plan.steps, items, bits)
        else:
            shaped = ShapedPaths(blocks, paths, prior[0], vectors(buffers[8]), pointer(prior[2]))
            descent.fill_prior(kept, paths, n, shaped.items, prior[1])
            walk(nodes, shaped, tools, plan.steps, items, bits)
        if not plan.is_systematic:
            transform(bits, n, blocks)
        dependence.run(registers, bits, n, np.bool_(True))

        syndromes = splat(np.int64(0))
        for frame in range(count):
            best, best_passes = frame * group, False
            for lane in range(frame * group, frame * group + list_size):
                if lane % LANES == 0:
                    syndromes = syndromes_of(plan, at(bits, lane // LANES))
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
