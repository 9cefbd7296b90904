"""A list that computes each distinct embedding once, however many paths have it.

An embedding depends only on the few decided bits that lie above it in the tree, so near the root
most paths agree on it: a node of size m has about L / m distinct ones at each position. Those of
level l lie end to end, from number 2^l * paths on. A path holds only their numbers, so a fork moves
nothing. Sixteen at a time are gathered into lanes for the node functions.

Every leaf must be a single bit. Level 0 holds the logits.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.nodes import dispatch
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.vectors import memory
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import at
from neuralpolar.backends.kernels.vectors.rows import collect
from neuralpolar.backends.kernels.walks.paths import Paths, latest_origins, note_first_child
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.ops import Step

# 2^64 over the golden ratio, which scatters the keys of a hash table.
_SCATTER = 0x9E3779B97F4A7C15 - 2**64
_SLOTS_FOR_A_PATH = 8


class Shared(NamedTuple):
    """`numbers` has a row for each position of each level, and a column for each path.

    `recipes` starts with the count of the latest node's embeddings. Each then has its left number
    in the upper half of a word, and its right number and its bit in the lower.
    """

    numbers: Pointer
    recipes: Pointer
    slots: Pointer
    last_slot: int
    columns: Pointer
    offsets: Pointer
    stage: Pointer


class Tables(NamedTuple):
    """The arrays behind a `Shared`."""

    arrays: tuple[np.ndarray, ...]


def tables_for(n: int, blocks: int, width: int) -> Tables:
    paths = blocks * LANES
    numbers, recipes = np.empty(2 * n * paths, np.int32), np.empty(1 + n // 2 * paths, np.int64)
    slots = np.empty(_SLOTS_FOR_A_PATH << (paths - 1).bit_length(), np.int32)
    columns, offsets = np.empty(width + LANES, np.int64), np.empty(2 * LANES, np.int64)
    stage = memory.workspace(3 * width + LANES, np.float32)
    return Tables((numbers, recipes, slots, columns, offsets, stage))


def opened(tables: Tables) -> Shared:
    numbers, recipes, slots, columns, offsets, stage = tables.arrays
    for column in range(len(columns)):
        columns[column] = column
    lookup = memory.pointer(numbers), memory.pointer(recipes), memory.pointer(slots), len(slots) - 1
    return Shared(*lookup, memory.pointer(columns), memory.pointer(offsets), memory.vectors(stage))


@inline
def _level(items: Pointer, paths: Paths, size: int, width: int) -> Pointer:
    """The embeddings of the node with `size` positions."""
    return memory.lanes(at(items, size * paths.blocks * width))


@routine
def _gather(shared: Shared, values: Pointer, offsets: Pointer, width: int, item: Pointer) -> None:
    """Under 16 numbers, this reads and writes past the embeddings' ends."""
    for tile in range(0, width, LANES):
        column = max(0, min(tile, width - LANES))
        memory.tile_in(at(values, column), offsets, item, at(shared.columns, column))


def fill_root(shared: Shared, paths: Paths, nodes: Nodes, batch: tuple, items: Pointer) -> bool:
    """Number the root's embeddings in the order of the input. Return whether it is free of NaN."""
    (frames, count, n, index), width, size = batch, nodes.width, paths.blocks * LANES
    root = _level(items, paths, n, width)
    for i in range(count * n * width):
        root[i] = frames[i]
    for lane in range(LANES):
        shared.offsets[lane] = lane * width
    for first in range(0, count * n * width, LANES * width):
        _gather(shared, at(root, first), shared.offsets, width, shared.stage)
        if not dispatch.prepare(nodes, shared.stage, ONE):
            return False
        collect(shared.stage, shared.columns, at(root, first), LANES * ONE, width)
    for time in range(n):
        row = at(shared.numbers, (n + index[time * width] // width) * size)
        for frame in range(size // paths.group):
            for path in range(frame * paths.group, (frame + 1) * paths.group):
                row[path] = min(frame, count - 1) * n + time
    return True


def fill_prior(shared: Shared, paths: Paths, n: int, items: Pointer, sections: np.ndarray) -> None:
    """As `descent.repeat_sections`, under the numbers of the model's root."""
    (kinds, width), size = sections.shape, paths.blocks * LANES
    root = _level(items, paths, n, width)
    for position in range(n):
        for path in range(0, size, paths.group):
            section = at(root, shared.numbers[(n + position) * size + path] * width)
            for i in range(width):
                section[i] = sections[position * kinds // n, i]


def regroup(shared: Shared, paths: Paths, step: Step, bits: Pointer) -> None:
    """Find the child's distinct embeddings, and each path's."""
    kind, level, start, _ = step
    size, half, is_second = paths.blocks * LANES, 1 << level >> 1, kind == ops.BIT
    if is_second:
        note_first_child(paths, level, paths.spare, 0 * ONE)
    alike = paths.group if start + is_second * half <= paths.first_free else 1
    origins, recipes = memory.lanes(latest_origins(paths)), at(shared.recipes, 1)
    slots = shared.slots
    for slot in range(shared.last_slot + 1):
        slots[slot] = -1
    count = 0
    for item in range(half):
        numbers, first = at(shared.numbers, (half + item) * size), count
        left, right = at(numbers, half * size), at(numbers, 2 * half * size)
        known = memory.lanes(at(bits, item * paths.blocks))
        for path in range(0, size, alike):
            origin, bit = (origins[path], known[path]) if is_second else (path, 0)
            recipe = left[origin] << 32 | right[origin] << 1 | bit
            slot = recipe * _SCATTER >> 40 & shared.last_slot
            # A slot that an earlier position filled counts as empty.
            while slots[slot] >= first and recipes[slots[slot]] != recipe:
                slot = slot + 1 & shared.last_slot
            if slots[slot] < first:
                slots[slot], recipes[count], count = count, recipe, count + 1
            numbers[path] = slots[slot]
        for path in range(0, size * (alike > 1), alike):
            for other in range(path + 1, path + alike):
                numbers[other] = numbers[path]
    shared.recipes[0] = count


def descend(
    shared: Shared,
    paths: Paths,
    nodes: Nodes,
    tools: Pointer,
    step: Step,
    items: Pointer,
    _: Pointer,
) -> None:
    """Compute the embeddings that `regroup` has found."""
    width, count, size = nodes.width, shared.recipes[0], 1 << step[1]
    parent, child = _level(items, paths, size, width), _level(items, paths, size >> 1, width)
    pair, joined, offsets = shared.stage, at(shared.stage, 2 * width), shared.offsets
    for first in range(0, count, LANES):
        for lane in range(LANES):
            recipe = shared.recipes[1 + min(first + lane, count - 1)]
            offsets[lane] = (recipe >> 32) * width
            offsets[LANES + lane] = (recipe >> 1 & 0x7FFFFFFF) * width
            memory.lanes(paths.spare_bits)[lane] = recipe & 1
        _gather(shared, parent, offsets, width, pair)
        _gather(shared, parent, at(offsets, LANES), width, at(pair, width))
        if step[0] == ops.CHECK:
            dispatch.check_node(nodes, tools, pair, joined, ONE)
        else:
            dispatch.bit_node(nodes, tools, pair, paths.spare_bits, joined, ONE)
        if size == 2:
            dispatch.to_logits(nodes, tools, joined, ONE)
            memory.store(at(child, first), joined[0])
        else:
            collect(joined, shared.columns, at(child, first * width), LANES * ONE, width)


def logits_into(
    shared: Shared,
    paths: Paths,
    nodes: Nodes,
    _: Pointer,
    __: Step,
    items: Pointer,
    logits: Pointer,
) -> Pointer:
    size, distinct = paths.blocks * LANES, _level(items, paths, ONE, nodes.width)
    for path in range(size):
        memory.lanes(logits)[path] = distinct[shared.numbers[size + path]]
    return logits
