"""A code's decoding tree, pruned once."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from neuralpolar.codes.polar import PolarCode
from neuralpolar.models.base import Shortcut


@dataclass(frozen=True)
class Node:
    """The subtree over u[start : start + size].

    A node has children, or a shortcut, or neither: then all its bits are frozen. A single
    information bit is the shortcut `FREE`, which every model allows at that size. `unjoined` is
    as in `Wrapping`.
    """

    start: int
    size: int
    children: "tuple[Node, Node] | None" = None
    shortcut: Shortcut | None = None
    unjoined: int | None = None

    @property
    def is_frozen(self) -> bool:
        return self.children is None and self.shortcut is None


def build_tree(code: PolarCode, shortcuts: frozenset[Shortcut]) -> Node:
    is_free = np.zeros(code.mother_length, int)
    is_free[list(code.info_set)] = 1
    free_before = [0, *is_free.cumsum().tolist()]

    def build(start: int, size: int) -> Node:
        free = free_before[start + size] - free_before[start]
        half, unjoined = size // 2, code.wrapping.unjoined(size) if code.wrapping else None
        if unjoined is not None:
            return Node(
                start, size, (build(start, half), build(start + half, half)), None, unjoined
            )
        if free == 0:
            return Node(start, size)
        fits = {
            Shortcut.FREE: free == size,
            Shortcut.REPETITION: free == 1 and is_free[start + size - 1],
            Shortcut.PARITY: 1 < free == size - 1 and not is_free[start],
        }
        for shortcut, fit in fits.items():
            if fit and (size == 1 or shortcut in shortcuts):
                return Node(start, size, shortcut=shortcut)
        return Node(start, size, children=(build(start, half), build(start + half, half)))

    return build(0, code.mother_length)


def whole_tree(n: int, info_set: Collection[int] = (), start: int = 0) -> Node:
    """The tree down to single bits, for walks in which every leaf needs its embeddings."""
    free = set(info_set)

    def build(start: int, size: int) -> Node:
        if size == 1:
            return Node(start, 1, shortcut=Shortcut.FREE if start in free else None)
        half = size // 2
        return Node(start, size, children=(build(start, half), build(start + half, half)))

    return build(start, n)
