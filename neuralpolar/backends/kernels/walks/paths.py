"""The list policy. A frame's paths lie in `group` neighbouring lanes of `blocks` vectors."""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.nodes.llr import against
from neuralpolar.backends.kernels.vectors import simd
from neuralpolar.backends.kernels.vectors.functions import (
    Floats,
    Pointer,
    absolute,
    full,
    maximum,
    minimum,
    softplus,
)
from neuralpolar.backends.kernels.vectors.memory import at, keys, lanes, load
from neuralpolar.backends.kernels.vectors.rows import add_second_half, transform
from neuralpolar.backends.kernels.walks import dependence
from neuralpolar.backends.kernels.walks.dependence import Registers
from neuralpolar.backends.program import ops

_INFINITY = 0x7F800000
# Up to here, shuffling every block is faster than moving single lanes.
_FEW_BLOCKS = 4

# Rows of `Paths.numbers`. The last four describe each path's weakest bits within one node.
COSTS, _EXTRA, _SPARE, _MARGIN, _PLACE, _PARITY_MARGIN, _PARITY_PLACE = range(7)
NUMBER_ROWS = 7
# Rows of `Paths.origins`: those of the latest fork and the latest subtree, then one for each level.
_FORK, _SUBTREE, _CHAINED, LEVEL_ROWS = range(4)


class Paths(NamedTuple):
    """A path that is not yet in use has an infinite cost. A row is `blocks` vectors.

    `first_free` is the index of the first free bit. `embeddings` says how those are kept: it is
    `descent.Apart` or `sharing.Shared`.
    """

    blocks: int
    group: int
    list_size: int
    exact: bool
    first_free: int
    numbers: Pointer
    origins: Pointer
    spare: Pointer
    spare_bits: Pointer
    registers: Registers
    embeddings: tuple


@inline
def _numbers(paths: Paths, row: int) -> Pointer:
    return at(paths.numbers, row * paths.blocks)


@inline
def _origins(paths: Paths, row: int) -> Pointer:
    return at(paths.origins, row * paths.blocks)


@inline
def latest_origins(paths: Paths) -> Pointer:
    return _origins(paths, _SUBTREE)


@routine
def _follow(origin: Pointer, blocks: int, rows: Pointer, size: int, spare: Pointer) -> None:
    """Give each lane of `size` positions the values of its origin."""
    moved = False
    for block in range(blocks):
        moved |= simd.any_lane(origin[block] != simd.lane_numbers() + block * LANES)
    if moved and blocks == 1:
        sources = origin[0] & (LANES - 1)
        for i in range(size):
            rows[i] = simd.permute(rows[i], sources)
    elif moved:
        for position in range(size):
            row = at(rows, position * blocks)
            for block in range(blocks):
                spare[block] = row[block]
            if blocks > _FEW_BLOCKS:
                for lane in range(blocks * LANES):
                    lanes(row)[lane] = lanes(spare)[lanes(origin)[lane]]
                continue
            for block in range(blocks):
                sources, homes = origin[block] & (LANES - 1), origin[block] >> 4
                value = simd.permute(spare[0], sources)
                for home in range(1, blocks):
                    value = simd.where(homes == home, simd.permute(spare[home], sources), value)
                row[block] = value


@inline
def _chain(paths: Paths, earlier: Pointer, later: Pointer) -> None:
    """Make the latest subtree's origins those of `earlier` followed by `later`."""
    chained = _origins(paths, _CHAINED)
    _follow(later, paths.blocks, earlier, ONE, chained)
    for block in range(paths.blocks):
        _origins(paths, _SUBTREE)[block] = earlier[block]


@inline
def note_first_child(paths: Paths, level: int, items: Pointer, rows: int) -> None:
    """Keep its origins for later, and follow them in these rows of a single block."""
    latest = _origins(paths, _SUBTREE)
    _follow(latest, ONE, items, rows, _numbers(paths, _SPARE))
    for block in range(paths.blocks):
        _origins(paths, LEVEL_ROWS + level)[block] = latest[block]


@inline
def follow_latest(paths: Paths, bits: Pointer, size: int) -> None:
    """Give each path the bits of the one that it was before the latest subtree."""
    if size > 0:
        _follow(latest_origins(paths), paths.blocks, bits, size, paths.spare_bits)


def combine_paths(paths: Paths, step: ops.Step, bits: Pointer, half: int) -> None:
    follow_latest(paths, bits, half)
    _chain(paths, _origins(paths, LEVEL_ROWS + step[1]), latest_origins(paths))
    add_second_half(bits, half * paths.blocks)


@inline
def _extremes(stay: Pointer, flip: Pointer, size: int) -> tuple[int, int]:
    """The first of the highest in `stay`, and the first of the lowest in `flip`."""
    worst = best = rest = 0
    if size > 2 * LANES:  # each lane's own come first
        highs, lows, rest = load(stay), load(flip), size - size % LANES
        worsts = bests = simd.lane_numbers()
        for first in range(LANES, rest, LANES):
            high, low = load(at(stay, first)), load(at(flip, first))
            numbers = simd.lane_numbers() + first
            worsts, highs = simd.where(high > highs, numbers, worsts), maximum(high, highs)
            bests, lows = simd.where(low < lows, numbers, bests), minimum(low, lows)
        worst = simd.least_lane(simd.where(highs == 0 - simd.least_lane(0 - highs), worsts, size))
        best = simd.least_lane(simd.where(lows == simd.least_lane(lows), bests, size))
    highest, lowest = stay[worst], flip[best]
    for lane in range(rest, size):
        worst, highest = (lane, stay[lane]) if stay[lane] > highest else (worst, highest)
        best, lowest = (lane, flip[lane]) if flip[lane] < lowest else (best, lowest)
    return worst, best


@routine
def _fork(paths: Paths) -> bool:
    """Let each path stay, or flip at an extra cost. Return whether any flip survives.

    A survivor that stays keeps its lane, and the best flips replace the worst of those. So a lane
    has flipped exactly if its origin is another.
    """
    costs, flips = _numbers(paths, COSTS), _numbers(paths, _EXTRA)
    origin, changed = _origins(paths, _FORK), False
    for block in range(paths.blocks):
        flips[block] = flips[block] + costs[block]
        origin[block] = simd.lane_numbers() + block * LANES
    # Floats that are not negative sort as integers do, and those compare faster.
    stay, flip, size = keys(costs), keys(flips), paths.list_size
    for first in range(0, paths.blocks * LANES, paths.group):
        while True:
            worst, best = _extremes(at(stay, first), at(flip, first), size)
            worst, best = first + worst, first + best
            if flip[best] >= stay[worst]:
                break
            stay[worst], lanes(origin)[worst], changed = flip[best], best, True
            flip[best] = _INFINITY
    if changed:
        _chain(paths, _origins(paths, _SUBTREE), origin)
    return changed


@routine
def _charge(paths: Paths, logits: Pointer, bits: Pointer, size: int) -> None:
    """Add the cost of choosing `bits`."""
    for block in range(paths.blocks):
        total = full(0)
        for position in range(size):
            i = position * paths.blocks + block
            error_logit = against(logits[i], bits[i])
            total = total + (softplus(error_logit) if paths.exact else maximum(error_logit, 0))
        _numbers(paths, COSTS)[block] = _numbers(paths, COSTS)[block] + total


@routine
def _repetition(paths: Paths, logits: Pointer, bits: Pointer, size: int) -> None:
    blocks, origin = paths.blocks, _origins(paths, _FORK)
    for block in range(blocks):
        balance = full(0)
        for position in range(size):
            i = position * blocks + block
            balance = balance + against(logits[i], bits[i])
        for position in range(size):
            i = position * blocks + block
            bits[i] = bits[i] ^ simd.mask_to_bits(balance > 0)
        _numbers(paths, _EXTRA)[block] = absolute(balance)
    _charge(paths, logits, bits, size)
    if _fork(paths):
        _follow(origin, blocks, bits, size, paths.spare_bits)
        for block in range(blocks):
            flipped = simd.mask_to_bits(origin[block] != simd.lane_numbers() + block * LANES)
            for position in range(size):
                bits[position * blocks + block] = bits[position * blocks + block] ^ flipped


@routine
def _next_weakest(paths: Paths, logits: Pointer, size: int) -> None:
    """Strike each path's weakest bit from its logits, and find the weakest that remains."""
    for block in range(paths.blocks):
        struck, least, place = _numbers(paths, _PLACE)[block], full(np.inf), full(0)
        for position in range(size):
            i = position * paths.blocks + block
            margin = logits[i] = simd.where(struck == position, np.inf, absolute(logits[i]))
            place, least = simd.where(margin < least, position, place), minimum(margin, least)
        _numbers(paths, _MARGIN)[block], _numbers(paths, _PLACE)[block] = least, place


@inline
def _flip(paths: Paths, bits: Pointer, size: int, block: int, place: Floats) -> None:
    for position in range(size):
        i = position * paths.blocks + block
        bits[i] = bits[i] ^ simd.mask_to_bits(place == position)


@routine
def _flip_weakest(
    paths: Paths, has_parity: bool, logits: Pointer, bits: Pointer, size: int
) -> None:
    """A free or parity node, as `policies.BestPaths` decides it."""
    blocks, origin = paths.blocks, _origins(paths, _FORK)
    costs, extra, spare = _numbers(paths, COSTS), _numbers(paths, _EXTRA), _numbers(paths, _SPARE)
    margin, place = _numbers(paths, _MARGIN), _numbers(paths, _PLACE)
    parity_margin, parity_place = _numbers(paths, _PARITY_MARGIN), _numbers(paths, _PARITY_PLACE)
    errors = paths.spare_bits
    for block in range(blocks):
        error, place[block] = bits[block], full(-1)
        for position in range(size):
            i = position * blocks + block
            bits[i] = simd.mask_to_bits(logits[i] > 0)
            error = error ^ bits[i]
        errors[block], parity_margin[block], parity_place[block] = error, full(0), full(-1)
    if paths.exact:
        _charge(paths, logits, bits, size)
    if has_parity:
        _next_weakest(paths, logits, size)
        for block in range(blocks):
            is_odd = errors[block] != 0
            costs[block] = costs[block] + simd.where(is_odd, margin[block], 0)
            parity_margin[block] = against(margin[block], errors[block])
            parity_place[block] = place[block]
            _flip(paths, bits, size, block, simd.where(is_odd, place[block], -1))

    for _ in range(min(size - has_parity, paths.list_size - 1)):
        _next_weakest(paths, logits, size)
        for block in range(blocks):
            extra[block] = margin[block] + parity_margin[block]
        if not _fork(paths):
            return  # stronger bits would cost still more
        _follow(origin, blocks, logits, size, spare)
        _follow(origin, blocks, place, np.intp(3), spare)
        _follow(origin, blocks, bits, size, paths.spare_bits)
        for block in range(blocks):
            flipped = origin[block] != simd.lane_numbers() + block * LANES
            _flip(paths, bits, size, block, simd.where(flipped, place[block], -1))
            if has_parity:
                _flip(paths, bits, size, block, simd.where(flipped, parity_place[block], -1))
                parity_margin[block] = against(parity_margin[block], simd.mask_to_bits(flipped))


def decide_for_list(
    paths: Paths, step: int, logits: Pointer, bits: Pointer, start: int, size: int
) -> None:
    for block in range(paths.blocks):
        _origins(paths, _SUBTREE)[block] = simd.lane_numbers() + block * LANES
    registers = paths.registers
    dependence.before(registers, step, bits, start, size)
    if size > 1 and (step == ops.FREE or step == ops.PARITY):
        _flip_weakest(paths, step == ops.PARITY, logits, bits, size)
    else:
        transform(bits, size, paths.blocks)
        if step == ops.FROZEN:
            _charge(paths, logits, bits, size)
        elif step != ops.KNOWN:
            _repetition(paths, logits, bits, size)
    if registers.words and step != ops.FROZEN:
        origin, spare = _origins(paths, _SUBTREE), _origins(paths, _CHAINED)
        _follow(origin, paths.blocks, registers.slots, registers.words, spare)
        dependence.after(registers, step, bits, start, size)
