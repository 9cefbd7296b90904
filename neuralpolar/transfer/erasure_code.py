"""A code across a file's frames, which makes up for lost ones. docs/files.md gives the format.

It is RaptorQ (RFC 6330), which is systematic. Any frames restore a block, if they are as many as
its data took, or rarely one or two more.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import raptorq

from neuralpolar.checks import InputError

_Numbers = TypeVar("_Numbers", int, np.ndarray)
_MOST_SYMBOLS, _MOST_BYTES = 2**15, 2**22
HEADER_BYTES = 12


def symbol_bytes(k: int) -> int:
    """The bytes that a frame of `k` message bits carries. RaptorQ aligns long symbols."""
    return k // 8 if k < 512 else min(k // 64 * 8, 2**15)


def header_frames(k: int) -> int:
    return -(-HEADER_BYTES // symbol_bytes(k))


def holds_header(number: int, k: int) -> bool:
    """The header comes again at each power of two, so that no stretch of losses takes them all."""
    return (number // header_frames(k)).bit_count() <= 1


@dataclass(frozen=True)
class ErasureCode:
    """For a stream of `size` bytes in frames of `k` bits, with `repairs` more in each block."""

    k: int
    size: int
    repairs: int

    @classmethod
    def with_redundancy(cls, k: int, size: int, redundancy: float) -> "ErasureCode":
        """Two standard deviations come on top, since a few frames can be unlucky."""
        if k < 8:
            raise InputError(f"redundancy needs a byte in each frame, and this code has {k} bits")
        repairs = redundancy * cls(k, size, 0).symbols
        return cls(k, size, math.ceil(repairs + 2 * repairs**0.5))

    @property
    def blocks(self) -> int:
        width = symbol_bytes(self.k)
        return -(-self.size // (width * min(_MOST_SYMBOLS, _MOST_BYTES // width)))

    @property
    def symbols(self) -> int:
        """Those of data in each block."""
        return -(-self.size // (symbol_bytes(self.k) * self.blocks))

    @property
    def block_bytes(self) -> int:
        return self.symbols * symbol_bytes(self.k)

    @property
    def frames(self) -> int:
        return self._number(self.blocks * (self.symbols + self.repairs) - 1) + 1

    def numbers(self, block: int) -> list[int]:
        """The frames that hold a block's symbols."""
        count = self.symbols + self.repairs
        return self._number(block * count + np.arange(count)).tolist()

    def encode(self, header: bytes, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Each frame's bytes."""
        width, number = symbol_bytes(self.k), 0
        for block in blocks:
            encoder = raptorq.Encoder.with_defaults(block.ljust(self.block_bytes, b"\0"), width)
            for packet in encoder.get_encoded_packets(self.repairs):
                while holds_header(number, self.k):
                    start = number % header_frames(self.k) * width
                    yield header[start : start + width].ljust(width, b"\0")
                    number += 1
                yield packet[-width:]
                number += 1

    def decode(self, numbers: list[int], frames: Mapping[int, bytes]) -> bytes | None:
        """The block with these `numbers`, or None if too few of its frames are there."""
        decoder = raptorq.Decoder.with_defaults(self.block_bytes, symbol_bytes(self.k))
        packets = (i.to_bytes(4, "big") + frames[n] for i, n in enumerate(numbers) if n in frames)
        return next(filter(None, map(decoder.decode, packets)), None)

    def _number(self, symbol: _Numbers) -> _Numbers:
        step: int = header_frames(self.k)
        for place in (0, *(step << power for power in range(48))):
            symbol = symbol + step * (symbol >= place)
        return symbol
