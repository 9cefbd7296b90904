"""Telling another tool's conventions from an information set.

On any memoryless channel, an index becomes more reliable if one of its zeros becomes a one, or if a
one moves to a higher place. The weights of "Beta-Expansion: A Theoretical Framework for Fast and
Recursive Construction of Polar Codes" by He and others extend that order to all indices. Designs
stray from it here and there, but a misread set strays much further than the set that was meant.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from neuralpolar.codes.transform import INDEX_ORDERS, reindexed


def breaches(is_free: np.ndarray) -> int:
    """The steps up the order that lead from an information bit to a frozen one."""
    count, step = int(np.sum(is_free[0::2] > is_free[1::2])) if len(is_free) > 1 else 0, 1
    while 4 * step <= len(is_free):
        quarters = is_free.reshape(-1, 4, step)
        for a, b in (1, 2), (0, 2), (1, 3):
            count += int(np.sum(quarters[:, a] > quarters[:, b]))
        step *= 2
    return count


def shortfall(is_free: np.ndarray) -> float:
    """By how much the set weighs less than the heaviest one of its size."""
    weights = np.zeros(1)
    while len(weights) < len(is_free):
        weights = np.r_[weights, weights + len(weights) ** 0.25]
    return float(np.sort(weights)[::-1][: is_free.sum()].sum() - weights[is_free].sum())


def likely_mistake(
    masks: Sequence[np.ndarray], shifts: Sequence[int], may_be_reversed: bool
) -> tuple[bool, bool, int] | None:
    """Whether these sets should be complemented or bit-reversed, and by how much shifted."""

    def mended(is_swapped: bool, is_reversed: bool, shift: int) -> list[np.ndarray]:
        order = reindexed(len(masks[0]), INDEX_ORDERS[is_reversed])
        return [np.roll(mask, shift)[order] ^ is_swapped for mask in masks]

    trials = product((False, True), (False, True)[: 1 + may_be_reversed], shifts)
    misfits = {trial: np.mean([*map(shortfall, mended(*trial))]) for trial in trials}
    best = min(misfits, key=lambda trial: (round(misfits[trial], 6), sum(map(bool, trial))))
    as_read, least = misfits[False, False, 0], misfits[best]
    before, after = (sum(map(breaches, indices)) for indices in (masks, mended(*best)))
    # A shaped code leaves out the best bits too, so its complement or shift may fit a bit better.
    if best[0]:
        is_plain = as_read > 3.5 + 4 * least
    elif best[2]:
        is_plain = as_read > 3.5 + 1.25 * least and after < 0.62 * before
    else:  # memory makes the first stages count for less, which leans the same way
        is_plain = as_read > 3 + 2.5 * least and before - after > len(masks)
    return best if is_plain else None
