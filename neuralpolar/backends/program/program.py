"""A code's pruned tree, and the flat program that walks it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property, lru_cache

import numpy as np

from neuralpolar.backends.program import ops

# `Wrapping.unjoined`.
Unjoined = Callable[[int], int | None]
_DESCENTS = (ops.CHECK, ops.KEEP_FIRST), (ops.BIT, ops.KEEP_SECOND)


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
    first: int = 0,
) -> Node:
    """The tree over `n` bits from `first` on, which ends at frozen nodes and at special ones."""
    is_free = np.isin(np.arange(first + n), list(info_set))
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

    return build(first, n)


def whole_tree(n: int, info_set: Collection[int] = (), start: int = 0) -> Node:
    """The tree down to single bits, for walks in which every leaf needs its embeddings."""
    free = set(info_set)

    def build(start: int, size: int) -> Node:
        if size == 1:
            return Node(start, 1, special=SpecialNode.FREE if start in free else None)
        half = size // 2
        return Node(start, size, children=(build(start, half), build(start + half, half)))

    return build(start, n)


@lru_cache(maxsize=8)
def every_leaf(n: int) -> np.ndarray:
    return flattened(pruned_tree(n, ()), to_leaves=True)


def flattened(tree: Node, skip_below: int = 0, to_leaves: bool = False) -> np.ndarray:
    """The rows that `ops` describes. Frozen nodes before `skip_below` get no embeddings.

    With `to_leaves`, the other frozen nodes are decided bit by bit.
    """

    def is_skipped(node: Node) -> bool:
        return node.start < skip_below and _is_all_frozen(node)

    def steps(node: Node) -> Iterator[tuple[int, ...]]:
        place, half = (node.size.bit_length() - 1, node.start, node.unjoined or 0), node.size // 2
        if is_skipped(node):
            yield ops.KNOWN, *place
        elif node.children or (node.is_frozen and to_leaves and half):
            children = node.children or (Node(node.start, half), Node(node.start + half, half))
            for (step, keep), child in zip(_DESCENTS, children, strict=True):
                if not is_skipped(child):
                    yield step, *place
                    if node.unjoined is not None:
                        yield keep, *place
                yield from steps(child)
            yield ops.COMBINE, *place
        else:
            yield node.special.value if node.special else ops.FROZEN, *place

    return np.array(list(steps(tree)), np.int32)


def _is_all_frozen(node: Node) -> bool:
    """Under a wrapping, such a node may still have children."""
    return all(map(_is_all_frozen, node.children)) if node.children else node.is_frozen


@dataclass(frozen=True, eq=False)
class Program:
    """A code's walk. A row is an index of u.

    A frame's frozen values are those of `frozen_rows`, followed by a mask that is added to its CRC.
    Rows in neither `info_rows` nor `frozen_rows` hold zeros.

    Attributes:
        input_order: For each position in time, its index in natural order.
        info_rows: The row of each bit of the message, and then of its CRC.
        crc_masks: What each of `info_rows` adds to the syndrome, as uint64. The CRC's first bit is
            the highest.
        dependence: The table of a `Dependence`, or no rows.
        systematic: Whether `info_rows` are read from the codeword, and not from u.
        special: The kinds of node at which the tree ends early.
        unjoined: That of the code's `Wrapping`.
        skip_below: Frozen nodes before this row need no embeddings.
        to_leaves: Whether `steps` takes the other frozen nodes bit by bit.
        depth: The levels of a multilevel code, each with a tree of its own.
    """

    input_order: np.ndarray
    info_rows: np.ndarray
    frozen_rows: np.ndarray
    crc_length: int = 0
    crc_masks: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    dependence: np.ndarray = field(default_factory=lambda: np.zeros((0, 1, 2), np.int32))
    systematic: bool = False
    special: frozenset[SpecialNode] = frozenset()
    unjoined: Unjoined | None = None
    skip_below: int = 0
    to_leaves: bool = True
    depth: int = 1

    @property
    def n(self) -> int:
        return len(self.input_order)

    @property
    def k(self) -> int:
        return len(self.info_rows) - self.crc_length

    @cached_property
    def order(self) -> str:
        return "natural" if (np.diff(self.input_order) > 0).all() else "bit_reversed"

    @cached_property
    def tree(self) -> Node:
        return pruned_tree(self.n, self.info_rows.tolist(), self.special, self.unjoined)

    @property
    def level_size(self) -> int:
        return self.n >> (self.depth - 1).bit_length()

    @property
    def root_size(self) -> int:
        """The embeddings from E: one for each bit, or a table for each position of a level."""
        return self.level_size << self.depth if self.depth > 1 else self.n

    @cached_property
    def level_trees(self) -> list[Node]:
        size, free = self.level_size, self.info_rows.tolist()
        return [pruned_tree(size, free, self.special, None, i * size) for i in range(self.depth)]

    @cached_property
    def steps(self) -> np.ndarray:
        if self.depth == 1:
            return flattened(self.tree, self.skip_below, self.to_leaves)
        size = self.level_size
        rows = [[ops.DEMAP, size.bit_length() - 1, 0, self.depth]]
        for tree in self.level_trees:
            rows += flattened(tree, self.skip_below).tolist()
            rows.append([ops.DEMAP, size.bit_length() - 1, tree.start + size, self.depth])
        return np.array(rows, np.int32)

    @cached_property
    def parity_checks(self) -> np.ndarray:
        """`crc_masks` as bits ``[crc_length, info rows]``."""
        powers = np.arange(self.crc_length, dtype=np.uint64)[::-1, None]
        bits = self.crc_masks >> powers & np.uint64(1)
        return bits.astype(bool).reshape(self.crc_length, len(self.info_rows))
