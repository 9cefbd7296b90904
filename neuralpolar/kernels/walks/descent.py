"""How a walk moves embeddings down the tree: for one path a frame, and for a list.

The embeddings of level l start at item 2^l * blocks. A list keeps each block's together. Until its
first free bit all paths are alike, so only the first block is computed, and later ones read that.
"""

from typing import Any

from neuralpolar.kernels import LANES
from neuralpolar.kernels.jit import inline, routine
from neuralpolar.kernels.nodes.dispatch import Nodes, bit_node, check_node, to_logits
from neuralpolar.kernels.vectors.functions import Pointer
from neuralpolar.kernels.vectors.memory import at, keys, lanes
from neuralpolar.kernels.vectors.permutation import permute
from neuralpolar.kernels.vectors.simd import any_lane, lane_numbers, where
from neuralpolar.kernels.walks import program
from neuralpolar.kernels.walks.paths import Paths, latest_origins, note_first_child

# A row of the program: the step, the level, the start and the zeros.
Step = tuple[int, int, int, int]
# Up to here, shuffling every block is faster than moving single lanes.
_FEW_BLOCKS = 2
_ROWS_IN_THE_CACHE = 64


@routine
def _keep(kept: Pointer, child: Pointer, level: int, zeros: int, width: int) -> None:
    for position in range(1 << level):
        found, ones = level, position
        while ones:
            found, ones = found - 1, ones & (ones - 1)
        if found >= zeros:
            for i in range(position * width, (position + 1) * width):
                child[i] = kept[i]


def descend_alone(
    policy: Any, nodes: Nodes, tools: Any, step: Step, items: Pointer, bits: Pointer
) -> None:
    (kind, level, _, zeros), width = step, nodes.width
    half = 1 << level >> 1
    own, child = at(items, 2 * half * width), at(items, half * width)
    if kind == program.CHECK:
        check_node(nodes, tools, own, child, half)
    elif kind == program.BIT:
        bit_node(nodes, tools, own, bits, child, half)
    else:
        _keep(at(own, (kind - program.KEEP_FIRST) * half * width), child, level - 1, zeros, width)


def logits_alone(policy: Any, nodes: Nodes, tools: Any, step: Step, items: Pointer) -> Pointer:
    count = 1 << step[1]
    own = at(items, count * nodes.width)
    to_logits(nodes, tools, own, count)
    return own


@routine
def _followed(paths: Paths, items: Pointer, block: int, rows: int) -> Pointer:
    """The embeddings, `rows` vectors a block, that the paths of one of several blocks continue."""
    origins, spare, own = at(latest_origins(paths), block), paths.spare, at(items, block * rows)
    if not any_lane(origins[0] != lane_numbers() + block * LANES):
        return own
    if paths.blocks <= _FEW_BLOCKS:
        sources, is_first = origins[0] & (LANES - 1), origins[0] < LANES
        for i in range(rows):
            spare[i] = where(
                is_first, permute(items[i], sources), permute(items[rows + i], sources)
            )
        return spare
    for first in range(0, rows, _ROWS_IN_THE_CACHE):
        stop = min(first + _ROWS_IN_THE_CACHE, rows)
        for i in range(first, stop):
            spare[i] = own[i]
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


def descend_paths(
    paths: Paths, nodes: Nodes, tools: Any, step: Step, items: Pointer, bits: Pointer
) -> None:
    kind, level, start, zeros = step
    blocks, half = paths.blocks, 1 << level >> 1
    rows = half * nodes.width
    own, children = at(items, 2 * rows * blocks), at(items, rows * blocks)
    is_second = kind == program.BIT or kind == program.KEEP_SECOND
    is_shared = start <= paths.first_free
    if kind == program.BIT:
        note_first_child(paths, level, own, 0 if is_shared or blocks > 1 else 2 * rows)
    for block in range(1 if start + is_second * half <= paths.first_free else blocks):
        parent, child = at(own, 0 if is_shared else 2 * rows * block), at(children, rows * block)
        if is_second and blocks > 1 and not is_shared:
            parent = _followed(paths, own, block, 2 * rows)
        if kind == program.CHECK:
            check_node(nodes, tools, parent, child, half)
        elif kind == program.BIT:
            column = bits if blocks == 1 else _of_block(paths, bits, block, half)
            bit_node(nodes, tools, parent, column, child, half)
        else:
            _keep(at(parent, is_second * rows), child, level - 1, zeros, nodes.width)


@routine
def logits_into(
    paths: Paths, nodes: Nodes, tools: Any, start: int, size: int, items: Pointer, logits: Pointer
) -> None:
    """In the order of the bits: a position's blocks are together."""
    blocks, is_shared = paths.blocks, start <= paths.first_free
    for block in range(blocks):
        own = at(items, size * nodes.width * (blocks + (0 if is_shared else block)))
        if block == 0 or not is_shared:
            to_logits(nodes, tools, own, size)
        for position in range(size):
            logits[position * blocks + block] = own[position]


def logits_of_paths(paths: Paths, nodes: Nodes, tools: Any, step: Step, items: Pointer) -> Pointer:
    logits = at(items, nodes.width << step[1]) if paths.blocks == 1 else paths.spare
    logits_into(paths, nodes, tools, step[2], 1 << step[1], items, logits)
    return logits
