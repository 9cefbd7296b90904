"""The policies of a shaped code: `policies.Shaper` and `policies.ShapedPaths`."""

from typing import NamedTuple

import numpy as np

from neuralpolar.kernels import CERTAIN_ODDS, GIVES_WAY, LANES, SUREST_PRIOR
from neuralpolar.kernels.jit import routine
from neuralpolar.kernels.nodes.llr import against
from neuralpolar.kernels.nodes.trellis import PriorNodes, bit_prior, check_prior, odds_prior
from neuralpolar.kernels.vectors.functions import (
    Pointer,
    absolute,
    full,
    log,
    maximum,
    minimum,
    softplus,
)
from neuralpolar.kernels.vectors.memory import at, lanes
from neuralpolar.kernels.vectors.simd import mask_to_bits
from neuralpolar.kernels.walks import paths as listed
from neuralpolar.kernels.walks import program
from neuralpolar.kernels.walks.paths import Paths

_check, _bit, _to_odds = routine(check_prior), routine(bit_prior), routine(odds_prior)
_decide = routine(listed.decide_for_list)
_first, _second = routine(listed.follow_first_child), routine(listed.follow_second_child)


class Shaper(NamedTuple):
    blocks: int
    thresholds: Pointer


class ShapedPaths(NamedTuple):
    """A list that carries the prior's embeddings, `items`, along with the walk."""

    blocks: int
    paths: Paths
    prior: PriorNodes
    items: Pointer
    thresholds: Pointer


@routine
def fill_root(items: Pointer, count: int, sections: np.ndarray) -> None:
    """Each section fills an even share: natural order sorts bits by their place in a block."""
    kinds, width = sections.shape
    for item in range(count):
        kind = item * kinds // count
        for i in range(width):
            items[(count + item) * width + i] = full(sections[kind, i])


def shape(policy: Shaper, step: int, odds: Pointer, bits: Pointer, start: int, size: int) -> None:
    if policy.thresholds[start] == GIVES_WAY:
        is_allowed, is_forced = odds[0] > 1 / CERTAIN_ODDS, odds[0] > CERTAIN_ODDS
        bits[0] = bits[0] & mask_to_bits(is_allowed) | mask_to_bits(is_forced)
    else:
        bits[0] = bits[0] ^ mask_to_bits(odds[0] > policy.thresholds[start])


def follow_first_child(
    policy: ShapedPaths, level: int, items: Pointer, size: int, width: int
) -> None:
    _first(policy.paths, level, items, size, width)


def follow_second_child(
    policy: ShapedPaths, level: int, bits: Pointer, size: int, width: int
) -> None:
    _second(policy.paths, level, bits, size, width)


def descend_prior(policy: ShapedPaths, step: int, level: int, bits: Pointer) -> None:
    prior, size = policy.prior, 1 << level
    half = (size >> 1) * policy.blocks
    own, child = at(policy.items, 2 * half * prior.width), at(policy.items, half * prior.width)
    if step == program.CHECK:
        _check(prior, own, own, child, half)
    else:
        _first(policy.paths, level, own, size, prior.width)
        _bit(prior, own, own, bits, child, half)


def walk_alone(policy: Shaper, step: int, level: int, bits: Pointer) -> None:
    """Other policies carry no prior."""


def decide_for_shaped_list(
    policy: ShapedPaths, step: int, logits: Pointer, bits: Pointer, start: int, size: int
) -> None:
    """Take the prior out of the costs, and leave the rest to the plain list."""
    paths, blocks = policy.paths, policy.blocks
    odds, costs = at(policy.items, blocks * policy.prior.width), paths.numbers
    _to_odds(policy.prior, odds, odds, blocks)
    for block in range(blocks):
        prior = maximum(minimum(log(odds[block]), SUREST_PRIOR), -SUREST_PRIOR)
        if step == program.FROZEN:
            bits[block] = bits[block] ^ mask_to_bits(odds[block] > policy.thresholds[start])
            costs[block] = costs[block] - softplus(against(prior, bits[block]))
        else:
            bit, ratio = mask_to_bits(logits[block] > prior), logits[block] - prior
            own = softplus(against(logits[block], bit)) - softplus(against(prior, bit))
            costs[block] = costs[block] + own - softplus(0 - absolute(ratio))
            logits[block] = ratio
    if step == program.FREE:  # a fork needs costs that are not negative
        for first in range(0, blocks * LANES, paths.group):
            frame, least = at(lanes(costs), first), np.float32(np.inf)
            for lane in range(paths.list_size):
                least = min(least, frame[lane])
            for lane in range(paths.list_size):
                frame[lane] -= least
    _decide(paths, step, logits, bits, start, size)
