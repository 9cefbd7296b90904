"""The successive walk as a loop over a flat program, and the kernels that know every bit.

It repeats the tensor walk, because compiled code cannot call tensor models. `bits` starts as u with
the frozen values, and ends as the codeword.
"""

from typing import Any

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import by_type, kernel, routine
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.vectors.functions import Pointer, full
from neuralpolar.backends.kernels.vectors.memory import at, lanes, pointer, vectors
from neuralpolar.backends.kernels.vectors.rows import collect, spread, transform
from neuralpolar.backends.kernels.vectors.simd import lane_numbers, where
from neuralpolar.backends.kernels.walks import across, descent, greedy, min_sum, shaping
from neuralpolar.backends.kernels.walks import paths as listed
from neuralpolar.backends.kernels.walks.greedy import Genie, Greedy
from neuralpolar.backends.kernels.walks.paths import Paths
from neuralpolar.backends.kernels.walks.range_coder import Oracle, consult
from neuralpolar.backends.kernels.walks.shaping import ShapedPaths, Shaper
from neuralpolar.backends.program import ops

_POLICIES = Greedy, Genie, Shaper, Oracle, min_sum.MinSum, across.Across, Paths, ShapedPaths
_decide = by_type(
    _POLICIES,
    greedy.decide_greedily,
    greedy.record,
    shaping.shape,
    consult,
    min_sum.decide,
    across.decide,
    listed.decide_for_list,
    shaping.decide_for_shaped_list,
)
_descend = by_type(
    _POLICIES,
    *[descent.descend_alone] * 4,
    min_sum.descend,
    across.descend,
    descent.descend_paths,
    shaping.descend_both,
)
_logits = by_type(
    _POLICIES,
    *[descent.logits_alone] * 4,
    min_sum.logits,
    across.logits,
    descent.logits_of_paths,
    shaping.logits_of_model,
)
_combine = by_type(
    _POLICIES,
    *[greedy.combine] * 4,
    min_sum.combine,
    across.combine,
    listed.combine_paths,
    shaping.combine_shaped,
)


@routine
def walk(
    nodes: Nodes, policy: Any, tools: Pointer, steps: np.ndarray, items: Pointer, word: Pointer
) -> None:
    for number in range(len(steps)):
        row = at(pointer(steps), 4 * number)
        kind, level, start, _ = step = row[0], row[1], row[2], row[3]
        size, bits = 1 << level, at(word, start * policy.blocks)
        if kind == ops.COMBINE:
            _combine(policy, step, bits, size >> 1)
        elif kind <= ops.BIT or kind >= ops.KEEP_FIRST:
            _descend(policy, nodes, tools, step, items, bits)
        else:
            logits = items if kind == ops.KNOWN else _logits(policy, nodes, tools, step, items)
            _decide(policy, kind, logits, bits, start, size)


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
    sums = vectors(buffers[4])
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
        walk(nodes, genie, tools, steps, items, bits)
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
        walk(nodes, policy, items, steps, items, bits)
        collect(bits, pointer(positions), at(pointer(words), first * n), count, n)
