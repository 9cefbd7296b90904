"""How a walk moves embeddings down the tree: for one path a frame, and for a list.

The embeddings of level l start at item 2^l * blocks. Wide ones may be shared between paths; see
`sharing`.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import by_type, inline, routine
from neuralpolar.backends.kernels.nodes import dispatch
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.vectors.functions import Pointer, full
from neuralpolar.backends.kernels.vectors.memory import at, keys, lanes, load
from neuralpolar.backends.kernels.vectors.rows import spread, transform
from neuralpolar.backends.kernels.vectors.simd import any_lane, lane_numbers, permute, where
from neuralpolar.backends.kernels.walks import sharing
from neuralpolar.backends.kernels.walks.paths import (
    Paths,
    follow_latest,
    latest_origins,
    note_first_child,
)
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.ops import Step

_ROWS_IN_THE_CACHE = 64


class Apart(NamedTuple):
    """Each path has its embeddings in its own lane, and each block's lie together.

    Until the first free bit all paths are alike, so only the first block is computed, and later
    ones read that.
    """

    blocks: int


@routine
def load_root(
    nodes: Nodes, frames: Pointer, count: int, n: int, items: Pointer, index: Pointer, group: int
) -> bool:
    """Make the root's embeddings. Return whether the frames are free of NaN."""
    width, span = nodes.width, min(group, LANES)
    root = at(items, n * ((group + LANES - 1) // LANES) * width)
    if width == 1:
        spread(frames, n, count, n, root, index, span, width)
        return dispatch.prepare(nodes, root, n)
    # A few positions at a time, so that wide embeddings are still in the cache.
    slab = min(n, LANES if width < 4 else 4) * width
    for first in range(0, n * width, slab):
        spread(at(frames, first), n * width, count, slab, root, at(index, first), span, width)
        for column in range(first, first + slab, width):
            if not dispatch.prepare(nodes, at(root, index[column]), ONE):
                return False
    dispatch.close(nodes, root, n)
    return True


@routine
def load_one_root(nodes: Nodes, frame: Pointer, n: int, items: Pointer, index: Pointer) -> bool:
    """`load_root` for nodes whose items hold a single frame."""
    width, root = nodes.width, at(items, n * nodes.width)
    for time in range(n):
        item = at(root, index[time] * width)
        for i in range(width):
            item[i] = load(at(frame, (time * width + i) * LANES))
        if not dispatch.prepare(nodes, item, ONE):
            return False
    dispatch.close(nodes, root, n)
    return True


@routine
def repeat_sections(root: Pointer, count: int, sections: np.ndarray) -> None:
    """Each section fills an even share: natural order sorts bits by their place in a block."""
    kinds, width = sections.shape
    for item in range(count):
        kind = item * kinds // count
        for i in range(width):
            root[item * width + i] = full(sections[kind, i])


@routine
def _keep(kept: Pointer, child: Pointer, level: int, zeros: int, width: int) -> None:
    for position in range(1 << level):
        left_zeros, ones = level, position
        while ones:
            left_zeros, ones = left_zeros - 1, ones & (ones - 1)
        if left_zeros >= zeros:
            for i in range(position * width, (position + 1) * width):
                child[i] = kept[i]


@routine
def _demap(step: Step, items: Pointer, bits: Pointer, blocks: int) -> None:
    """The step `ops.DEMAP`. The root holds the demapper's tables, entry by entry."""
    _, level, start, depth = step
    size, done, words = 1 << level, start >> level, at(bits, -start * blocks)
    if done == depth:
        transform(words, 2 if depth <= 2 else 4 if depth <= 4 else 8, size * blocks)
        return
    entries = at(items, (size << depth) * blocks + (size << done))
    for block in range(blocks):
        for i in range(size):
            lower, logits = full(0), entries[i]
            for earlier in range(done):
                is_one = words[(earlier * size + i) * blocks + block] != 0
                lower = where(is_one, lower + (1 << earlier), lower)
            for entry in range(1, 1 << done):
                logits = where(lower == entry, entries[entry * size + i], logits)
            items[size * (blocks + block) + i] = logits


def descend_alone(
    policy: tuple, nodes: Nodes, tools: Pointer, step: Step, items: Pointer, bits: Pointer
) -> None:
    (kind, level, _, zeros), width = step, nodes.width
    half = 1 << level >> 1
    parent, child = at(items, 2 * half * width), at(items, half * width)
    if kind == ops.CHECK:
        dispatch.check_node(nodes, tools, parent, child, half)
    elif kind == ops.BIT:
        dispatch.bit_node(nodes, tools, parent, bits, child, half)
    elif kind == ops.DEMAP:
        _demap(step, items, bits, ONE)
    else:
        _keep(at(parent, (kind - ops.KEEP_FIRST) * half * width), child, level - 1, zeros, width)


def logits_alone(
    policy: tuple, nodes: Nodes, tools: Pointer, step: Step, items: Pointer
) -> Pointer:
    count = 1 << step[1]
    logits = at(items, count * nodes.width)
    dispatch.to_logits(nodes, tools, logits, count)
    return logits


@routine
def _followed(paths: Paths, items: Pointer, block: int, rows: int) -> Pointer:
    """The embeddings, `rows` vectors a block, that the paths of one of several blocks continue."""
    origins, spare, unmoved = at(latest_origins(paths), block), paths.spare, at(items, block * rows)
    if not any_lane(origins[0] != lane_numbers() + block * LANES):
        return unmoved
    if paths.blocks == 2:  # shuffling both is faster than moving single lanes
        sources, is_first = origins[0] & (LANES - 1), origins[0] < LANES
        for i in range(rows):
            low, high = permute(items[i], sources), permute(items[rows + i], sources)
            spare[i] = where(is_first, low, high)
        return spare
    for first in range(0, rows, _ROWS_IN_THE_CACHE):
        stop = min(first + _ROWS_IN_THE_CACHE, rows)
        for i in range(first, stop):
            spare[i] = unmoved[i]
        for lane in range(LANES):
            origin = lanes(origins)[lane]
            if origin != block * LANES + lane:
                source = at(keys(at(items, origin // LANES * rows)), origin % LANES)
                for i in range(first * LANES, stop * LANES, LANES):
                    keys(spare)[i + lane] = source[i]
    return spare


@inline
def _of_block(paths: Paths, bits: Pointer, block: int, count: int) -> Pointer:
    for i in range(count):
        paths.spare_bits[i] = bits[i * paths.blocks + block]
    return paths.spare_bits


def _descend_apart(
    _: Apart, paths: Paths, nodes: Nodes, tools: Pointer, step: Step, items: Pointer, bits: Pointer
) -> None:
    kind, level, start, zeros = step
    blocks, half = paths.blocks, 1 << level >> 1
    if kind == ops.DEMAP:
        follow_latest(paths, at(bits, -start * blocks), start - (1 << level))
        _demap(step, items, bits, blocks)
        return
    rows = half * nodes.width
    node, children = at(items, 2 * rows * blocks), at(items, rows * blocks)
    is_second = kind == ops.BIT or kind == ops.KEEP_SECOND
    is_shared = start <= paths.first_free
    if kind == ops.BIT:
        note_first_child(paths, level, node, 0 if is_shared or blocks > 1 else 2 * rows)
    for block in range(1 if start + is_second * half <= paths.first_free else blocks):
        parent, child = at(node, 0 if is_shared else 2 * rows * block), at(children, rows * block)
        if is_second and blocks > 1 and not is_shared:
            parent = _followed(paths, node, block, 2 * rows)
        if kind == ops.CHECK:
            dispatch.check_node(nodes, tools, parent, child, half)
        elif kind == ops.BIT:
            column = bits if blocks == 1 else _of_block(paths, bits, block, half)
            dispatch.bit_node(nodes, tools, parent, column, child, half)
        else:
            _keep(at(parent, is_second * rows), child, level - 1, zeros, nodes.width)


def _logits_apart(
    _: Apart,
    paths: Paths,
    nodes: Nodes,
    tools: Pointer,
    step: Step,
    items: Pointer,
    logits: Pointer,
) -> Pointer:
    """In the order of the bits: a position's blocks are together. One block's stay in place."""
    blocks, size, is_shared = paths.blocks, 1 << step[1], step[2] <= paths.first_free
    for block in range(blocks):
        node = at(items, size * nodes.width * (blocks + (0 if is_shared else block)))
        if block == 0 or not is_shared:
            dispatch.to_logits(nodes, tools, node, size)
        if blocks == 1:
            return node
        for position in range(size):
            logits[position * blocks + block] = node[position]
    return logits


def _leave(_: Apart, paths: Paths, step: Step, bits: Pointer) -> None:
    pass


def _as_it_is(apart: Apart) -> Apart:
    return apart


def _fill_apart(_: Apart, paths: Paths, nodes: Nodes, batch: tuple, items: Pointer) -> bool:
    frames, count, n, index = batch
    return load_root(nodes, frames, count, n, items, index, paths.group)


def _fill_prior_apart(_: Apart, paths: Paths, n: int, items: Pointer, sections: np.ndarray) -> None:
    repeat_sections(at(items, n * paths.blocks * sections.shape[1]), n, sections)


_KINDS = Apart, sharing.Shared
opened = by_type((Apart, sharing.Tables), _as_it_is, sharing.opened)
fill_root = by_type(_KINDS, _fill_apart, sharing.fill_root)
fill_prior = by_type(_KINDS, _fill_prior_apart, sharing.fill_prior)
regroup = by_type(_KINDS, _leave, sharing.regroup)
descend = by_type(_KINDS, _descend_apart, sharing.descend)
logits_into = by_type(_KINDS, _logits_apart, sharing.logits_into)


def descend_paths(
    paths: Paths, nodes: Nodes, tools: Pointer, step: Step, items: Pointer, bits: Pointer
) -> None:
    regroup(paths.embeddings, paths, step, bits)
    descend(paths.embeddings, paths, nodes, tools, step, items, bits)


def logits_of_paths(
    paths: Paths, nodes: Nodes, tools: Pointer, step: Step, items: Pointer
) -> Pointer:
    return logits_into(paths.embeddings, paths, nodes, tools, step, items, paths.spare)
