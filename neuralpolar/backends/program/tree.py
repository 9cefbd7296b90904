"""A code's decoding tree, pruned once."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Enum

import numpy as np

from neuralpolar.backends.program import ops

# `Wrapping.unjoined`.
Unjoined = Callable[[int], int | None]


class SpecialNode(Enum):
    """A kind of subtree that a model may decide from its input logits, without descending."""

    FREE = ops.FREE  # no bit is frozen: rate 1
    REPETITION = ops.REPETITION  # only the last bit is free
    PARITY = ops.PARITY  # only the first bit is frozen


@dataclass(frozen=True)
class Node:
    """The subtree over u[start : start + size].

    A node has children, or is special, or neither: then all its bits are frozen. A single
    information bit is the special node `FREE`, which every model allows at that size. `unjoined` is
    as in `Wrapping`.
    """

    start: int
    size: int
    children: "tuple[Node, Node] | None" = None
    special: SpecialNode | None = None
    unjoined: int | None = None

    @property
    def is_frozen(self) -> bool:
        return self.children is None and self.special is None


def pruned_tree(
    n: int,
    info_set: Collection[int],
    special: Collection[SpecialNode] = (),
    unjoined: Unjoined | None = None,
) -> Node:
    """The tree that ends at frozen nodes, and at special ones of the given kinds."""
    is_free = np.zeros(n, int)
    is_free[list(info_set)] = 1
    free_before = [0, *is_free.cumsum().tolist()]

    def build(start: int, size: int) -> Node:
        free, half = free_before[start + size] - free_before[start], size // 2
        zeros = unjoined(size) if unjoined else None
        if zeros is None and free == 0:
            return Node(start, size)
        fits = {
            SpecialNode.FREE: free == size,
            SpecialNode.REPETITION: free == 1 and is_free[start + size - 1],
            SpecialNode.PARITY: 1 < free == size - 1 and not is_free[start],
        }
        for kind, fit in fits.items():
            if zeros is None and fit and (size == 1 or kind in special):
                return Node(start, size, special=kind)
        return Node(start, size, (build(start, half), build(start + half, half)), None, zeros)

    return build(0, n)


def whole_tree(n: int, info_set: Collection[int] = (), start: int = 0) -> Node:
    """The tree down to single bits, for walks in which every leaf needs its embeddings."""
    free = set(info_set)

    def build(start: int, size: int) -> Node:
        if size == 1:
            return Node(start, 1, special=SpecialNode.FREE if start in free else None)
        half = size // 2
        return Node(start, size, children=(build(start, half), build(start + half, half)))

    return build(start, n)
