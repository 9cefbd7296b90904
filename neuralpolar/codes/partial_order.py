"""Telling another tool's conventions from an information set.

On any memoryless channel, an index becomes more reliable if one of its zeros becomes a one, or if a
one moves to a higher place. See "A Partial Order for the Synthesized Channels of a Polar Code" by
Schürch. Designs for other channels break that order here and there, but a misread set breaks it far
more often than the set that was meant.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

INDEX_ORDERS = ("natural", "bit_reversed", "reversed")


def reindexed(n: int, index_order: str) -> np.ndarray:
    """Our index for each of a file's, and the other way round."""
    indices = np.arange(n)
    if index_order == "bit_reversed":
        return indices.reshape((2,) * (n.bit_length() - 1)).T.ravel()
    return indices[::-1] if index_order == "reversed" else indices


def breaches(is_free: np.ndarray) -> int:
    """The steps up the order that lead from an information bit to a frozen one."""
    count, step = int(np.sum(is_free[0::2] > is_free[1::2])) if len(is_free) > 1 else 0, 1
    while 4 * step <= len(is_free):
        quarters = is_free.reshape(-1, 4, step)
        count += sum(
            int(np.sum(quarters[:, a] > quarters[:, b])) for a, b in ((1, 2), (0, 2), (1, 3))
        )
        step *= 2
    return count


def likely_mistake(
    masks: Sequence[np.ndarray], shifts: Sequence[int] = (0,)
) -> tuple[bool, bool, int] | None:
    """Whether these sets should be complemented or bit-reversed, and by how much shifted."""

    def trials() -> Iterator[tuple[int, int, tuple[bool, bool, int]]]:
        for mistake in product((False, True), (False, True), shifts):
            is_swapped, is_reversed, shift = mistake
            order = reindexed(len(masks[0]), INDEX_ORDERS[is_reversed])
            count = sum(breaches(np.roll(own, shift)[order] ^ is_swapped) for own in masks)
            yield count, sum(map(bool, mistake)), mistake

    found = list(trials())
    given = next(count for count, changes, _ in found if not changes)
    least, _, mistake = min(found)
    return mistake if given >= 2 + 2.5 * least else None
