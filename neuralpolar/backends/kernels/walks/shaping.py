"""The policies of a shaped code: `policies.Shaper` and `policies.ShapedPaths`."""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import CERTAIN_ODDS, GIVES_WAY, LANES, SUREST_PRIOR
from neuralpolar.backends.kernels.jit import routine
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.llr import against
from neuralpolar.backends.kernels.nodes.trellis import PriorNodes
from neuralpolar.backends.kernels.vectors.functions import Pointer, absolute, clamped, log, softplus
from neuralpolar.backends.kernels.vectors.memory import at, lanes
from neuralpolar.backends.kernels.vectors.simd import mask_to_bits
from neuralpolar.backends.kernels.walks import descent
from neuralpolar.backends.kernels.walks import paths as listed
from neuralpolar.backends.kernels.walks.paths import Paths
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.ops import Step

_decide, _combine = routine(listed.decide_for_list), routine(listed.combine_paths)
_descend, _logits = routine(descent.descend_paths), routine(descent.logits_of_paths)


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


def shape(policy: Shaper, step: int, odds: Pointer, bits: Pointer, start: int, size: int) -> None:
    if policy.thresholds[start] == GIVES_WAY:
        is_allowed, is_forced = odds[0] > 1 / CERTAIN_ODDS, odds[0] > CERTAIN_ODDS
        bits[0] = bits[0] & mask_to_bits(is_allowed) | mask_to_bits(is_forced)
    else:
        bits[0] = bits[0] ^ mask_to_bits(odds[0] > policy.thresholds[start])


def combine_shaped(policy: ShapedPaths, step: Step, bits: Pointer, half: int) -> None:
    _combine(policy.paths, step, bits, half)


def descend_both(
    policy: ShapedPaths, nodes: Nodes, tools: Pointer, step: Step, items: Pointer, bits: Pointer
) -> None:
    _descend(policy.paths, nodes, tools, step, items, bits)
    paths = policy.paths
    descent.descend(paths.embeddings, paths, policy.prior, tools, step, policy.items, bits)


def logits_of_model(
    policy: ShapedPaths, nodes: Nodes, tools: Pointer, step: Step, items: Pointer
) -> Pointer:
    return _logits(policy.paths, nodes, tools, step, items)


def decide_for_shaped_list(
    policy: ShapedPaths, step: int, logits: Pointer, bits: Pointer, start: int, size: int
) -> None:
    """Take the prior out of the costs, and leave the rest to the plain list."""
    paths, blocks = policy.paths, policy.blocks
    spare, costs, leaf = at(paths.spare, blocks), paths.numbers, (step, 0 * size, start, 0 * size)
    storage, items = paths.embeddings, policy.items
    odds = descent.logits_into(storage, paths, policy.prior, spare, leaf, items, spare)
    for block in range(blocks):
        prior = clamped(log(odds[block]), SUREST_PRIOR)
        if step == ops.FROZEN:
            bits[block] = bits[block] ^ mask_to_bits(odds[block] > policy.thresholds[start])
            costs[block] = costs[block] - softplus(against(prior, bits[block]))
        else:
            bit, ratio = mask_to_bits(logits[block] > prior), logits[block] - prior
            gain = softplus(against(logits[block], bit)) - softplus(against(prior, bit))
            costs[block] = costs[block] + gain - softplus(0 - absolute(ratio))
            logits[block] = ratio
    if step == ops.FREE:  # a fork needs costs that are not negative
        for first in range(0, blocks * LANES, paths.group):
            frame, least = at(lanes(costs), first), np.float32(np.inf)
            for lane in range(paths.list_size):
                least = min(least, frame[lane])
            for lane in range(paths.list_size):
                frame[lane] -= least
    _decide(paths, step, logits, bits, start, size)
