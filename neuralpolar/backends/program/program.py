"""The facts of a code that a back end compiles."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from neuralpolar.backends.program.tree import Node, SpecialNode, Unjoined, flattened, pruned_tree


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
    """

    input_order: np.ndarray
    info_rows: np.ndarray
    frozen_rows: np.ndarray
    crc_length: int = 0
    crc_masks: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    dependence: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int32))
    systematic: bool = False
    special: frozenset[SpecialNode] = frozenset()
    unjoined: Unjoined | None = None
    skip_below: int = 0
    to_leaves: bool = True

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

    @cached_property
    def steps(self) -> np.ndarray:
        return flattened(self.tree, self.skip_below, self.to_leaves)

    @cached_property
    def parity_checks(self) -> np.ndarray:
        """`crc_masks` as bits ``[crc_length, info rows]``."""
        powers = np.arange(self.crc_length, dtype=np.uint64)[::-1, None]
        bits = self.crc_masks >> powers & np.uint64(1)
        return bits.astype(bool).reshape(self.crc_length, len(self.info_rows))
