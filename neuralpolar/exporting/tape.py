"""The instructions of a native library's `Graph`, as they are recorded.

A recorded tensor is known by its *places*: where on the heap each of its elements will lie. So a
view, a concatenation or any other move costs nothing until arithmetic needs its operands in a row.
"""

from dataclasses import dataclass
from itertools import accumulate
from operator import attrgetter, mul
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.native.graph import COLUMNS, REPEATED, ROW, SINGLE, Op

_ALIGNMENT = 32


@dataclass(frozen=True, eq=False)
class Block:
    """A stretch of the heap. It is free again once no recorded tensor refers to it."""

    start: int
    stop: int

    def places(self, *shape: int) -> Tensor:
        return torch.arange(self.start, self.start + int(np.prod(shape))).view(shape)


class Tape:
    """`size` counts the floats of the heap that any instruction touches."""

    def __init__(self) -> None:
        self.instructions: list[list[int]] = []
        self.tables, self.constants, self.size = _Pool(np.int32), _Pool(np.float32), 0
        self._blocks: WeakSet[Block] = WeakSet()

    def block(self, count: int) -> Block:
        """The first gap that is large enough."""
        start, count = 0, max(1, -(-count // _ALIGNMENT)) * _ALIGNMENT
        for taken in sorted(self._blocks, key=attrgetter("start")):
            if taken.start - start >= count:
                break
            start = taken.stop
        self._blocks.add(block := Block(start, start + count))
        self.reaches(block.stop + LANES)
        return block

    def reaches(self, stop: int) -> None:
        self.size = max(self.size, stop)

    def emit(self, op: Op, count: int, *operands: int) -> Block:
        """Add an instruction whose result has `count` floats."""
        result = self.block(count)
        self.instructions.append([op, result.start, *operands, *[0] * COLUMNS][:COLUMNS])
        return result

    def load(self, values: np.ndarray) -> Block:
        return self.emit(Op.LOAD, values.size, values.size, self.constants.place_of(values))

    def gather(self, places: np.ndarray) -> Block:
        """Copy what is at these places into one row."""
        sources, unit = places.ravel(), SINGLE
        if not places.size % LANES:
            offsets = sources.reshape(-1, LANES) - sources[::LANES, None]
            unit = SINGLE if offsets.any() else REPEATED
            unit = ROW if (offsets == np.arange(LANES)).all() else unit
        step = 1 if unit == SINGLE else LANES
        widths = {size // step for size in accumulate(places.shape[::-1], mul) if not size % step}
        sources = np.ascontiguousarray(sources[::step], np.int32)
        tables = (_segments(sources.reshape(-1, width)) for width in {1, *widths})
        # Starting a row takes about as long as reading one entry of the table.
        table = min(tables, key=lambda table: table.size + table[:, 0].sum())
        operands = len(table), table.shape[1] // 2, self.tables.place_of(table), unit
        return self.emit(Op.GATHER, places.size, *operands)


def _segments(rows: np.ndarray) -> np.ndarray:
    """The table of a `GATHER`: the runs of rows in which each column has a steady step."""
    steps = np.diff(rows, axis=0) if len(rows) > 1 else rows
    starts = np.r_[0, 1 + np.flatnonzero((steps[1:] != steps[:-1]).any(1))]
    return np.c_[np.diff(starts, append=len(rows)), rows[starts], steps[starts]]


class _Pool:
    """Arrays end to end, each distinct one once."""

    def __init__(self, dtype: type) -> None:
        self.dtype, self.size = np.dtype(dtype), 0
        self._places: dict[bytes, int] = {}

    def place_of(self, values: np.ndarray) -> int:
        if (content := values.astype(self.dtype).tobytes()) not in self._places:
            self._places[content], self.size = self.size, self.size + values.size
        return self._places[content]

    def joined(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._places), self.dtype)
