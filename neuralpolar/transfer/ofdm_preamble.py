"""Frames as a series of OFDM symbols, with a preamble. docs/files.md gives the format."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from neuralpolar.links.ofdm.grid import OFDMFrontEnd
from neuralpolar.transfer.preamble import header_bits, known_bytes

PREAMBLE, TAIL, SPACING = 48, 2, 32
HEADER, GROUP = 1024, 2**17


@dataclass(frozen=True)
class OFDMSchedule:
    """What is sent in which cell. The *free* cells are those that the receiver does not know."""

    front: OFDMFrontEnd

    @property
    def width(self) -> int:
        return len(self.front.alphabet).bit_length() - 1

    @property
    def cells_in_a_row(self) -> int:
        return len(self.front.grid.carriers)

    def samples(self, cells: np.ndarray) -> np.ndarray:
        """The waveform for those rows, since a file of bare samples cannot hold rows."""
        samples = self.front.grid.modulate(cells)
        return samples.real if self.front.is_real else samples

    def symbols_in(self, length: int) -> int:
        return -(-length // self.width)

    def known(self, first: int, count: int) -> np.ndarray:
        """``[count, carriers]``: the points of those symbols, and NaN in their free cells."""
        rows, mask = first + np.arange(count), self.front.grid.pilots
        cells = np.full((count, self.cells_in_a_row), np.nan, complex)
        for row in rows[(rows < PREAMBLE) | ((rows % SPACING == 0) & (mask is None))]:
            cells[row - first] = self.front.alphabet[self._labels(f"symbol {row}", cells.shape[1])]
        if mask is None:
            return cells
        return np.where(mask[rows % len(mask)], self.front.pilots[rows % len(mask)], cells)

    def rows_for(self, cells: int) -> int:
        """The symbols up to the one that holds that many free cells."""
        mask = self.front.grid.pilots
        free = np.isnan(self.known(PREAMBLE, SPACING if mask is None else len(mask))).sum(1)
        cycles, rest = divmod(cells - 1, int(free.sum()))
        return PREAMBLE + cycles * len(free) + int(np.searchsorted(free.cumsum(), rest + 1)) + 1

    def header_choices(self) -> np.ndarray:
        """``[2, cells]``: the labels that stand for 0 and for 1."""
        zeros = self._labels("header", HEADER)
        return np.stack([zeros, zeros ^ 1 << self.width - 1])

    def groups(self, frames: int, length: int) -> list[int]:
        """The frames in each group, whose cells are shuffled so that all share in a fade."""
        count = max(1, frames * self.symbols_in(length) // GROUP)
        return np.diff(np.arange(min(count, frames) + 1) * frames // min(count, frames)).tolist()

    def order(self, cells: int) -> np.ndarray:
        """Which of a group's cells is sent in each place."""
        keys = hashlib.shake_128(b"NPP OFDM order").digest(8 * cells)
        return np.frombuffer(keys, ">u8").argsort(kind="stable")

    def series(
        self, batches: Iterable[np.ndarray], frames: int, length: int
    ) -> Iterator[np.ndarray]:
        """All symbols, a few at a time, for codewords ``[frames, length]``."""
        total = self.rows_for(HEADER + frames * self.symbols_in(length)) + TAIL
        waiting, done, used = np.zeros(0, int), 0, 0
        for labels in self._free_labels(batches, frames, length):
            waiting = np.concatenate([waiting, labels])
            stop = min(total, self.rows_for(used + len(waiting) + 1) - 1)
            is_free = np.isnan(cells := self.known(done, stop - done))
            cells[is_free] = self.front.alphabet[waiting[: (count := is_free.sum())]]
            waiting, done, used = waiting[count:], stop, used + count
            yield cells

    def _free_labels(
        self, batches: Iterable[np.ndarray], frames: int, length: int
    ) -> Iterator[np.ndarray]:
        yield self.header_choices()[np.resize(header_bits(frames), HEADER), np.arange(HEADER)]
        sizes, held = self.groups(frames, length), np.zeros((0, self.symbols_in(length)), int)
        for words in batches:
            filled = np.pad(words, ((0, 0), (0, -length % self.width)), "wrap").astype(int)
            labels = filled.reshape(len(words), -1, self.width) @ 2 ** np.arange(self.width)[::-1]
            held = np.concatenate([held, labels])
            while sizes and len(held) >= sizes[0]:
                group, held = np.split(held, [sizes.pop(0)])
                yield group.ravel()[self.order(group.size)]
        yield self._labels("filler", (TAIL + 1) * self.cells_in_a_row)

    def _labels(self, name: str, count: int) -> np.ndarray:
        return known_bytes(f"OFDM {name}", count, 2).astype(int) @ [256, 1] >> 16 - self.width
