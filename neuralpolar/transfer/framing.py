"""A file of bytes as the messages of consecutive frames. docs/files.md gives the format.

All of it travels through the channel, so a receiver needs only the code.
"""

import hashlib
import struct
from collections.abc import Iterator
from itertools import count, islice, takewhile
from typing import IO

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.codes.crc import as_crc
from neuralpolar.codes.polar import PolarCode, placement_of
from neuralpolar.transfer.erasure_code import ErasureCode, header_frames, holds_header, symbol_bytes

# A file's stream has the first version, and the header of an erasure code around it the second.
_PLAIN, VERSION = 1, 2
_MAGIC = b"NPF"
_HEADER = struct.Struct(">3sBQ")
_DIGEST_BYTES, _REPAIR_BITS = 16, 24
# The CRC for information sets of at least this size.
_CHECKS = ((128, "crc32"), (48, "crc16"), (16, "crc6"))


class Framing:
    """`code` is the given one, but with a longer CRC if its own is short for its size.

    A 5G code stays as the standard has it.
    """

    def __init__(self, code: PolarCode) -> None:
        crc = as_crc(next((name for size, name in _CHECKS if len(code.info_set) >= size), None))
        is_longer = crc is not None and crc.length > (code.crc.length if code.crc else 0)
        self.code = code.with_crc(crc) if crc and is_longer and not code.segment else code
        self.check_bits = self.code.crc.length if self.code.crc else 0
        if not self.code.k:
            raise InputError("the code has no message bits")

    def frames(self, size: int, redundancy: float = 0) -> int:
        if redundancy:
            return self._erasure_code(size, redundancy).frames
        return -(-8 * _stream_bytes(size) // self.code.k)

    def _erasure_code(self, size: int, redundancy: float) -> ErasureCode:
        return ErasureCode.with_redundancy(self.code.k, _stream_bytes(size), redundancy)

    def keys(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Pseudo-random bits to add to each frame's message, and its frozen values.

        The former make any file look uniform, as the design assumed. The latter end in a mask for
        the CRC, which a frame in the wrong place fails.
        """
        code, size = self.code, self.code.k + self.check_bits
        digests = b"".join(
            hashlib.shake_128(_MAGIC + number.to_bytes(8, "big")).digest(-(-size // 8))
            for number in range(first, first + count)
        )
        bits = np.unpackbits(np.frombuffer(digests, np.uint8).reshape(count, -1), axis=1)
        if code.segment:
            return bits[:, : code.k].view(np.int8), None
        frozen = placement_of(code, torch.device("cpu")).frozen.numpy().repeat(count, axis=0)
        frozen[:, frozen.shape[1] - self.check_bits :] = bits[:, code.k : size]
        return bits[:, : code.k].view(np.int8), frozen

    def messages(
        self, source: IO[bytes], size: int, frames: int, redundancy: float = 0
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """The messages for `size` bytes and their frozen values, about `frames` at a time."""
        k, first = self.code.k, 0
        if redundancy:
            outer, width = self._erasure_code(size, redundancy), 8 * symbol_bytes(k)
            header = _HEADER.pack(_MAGIC, VERSION, size << _REPAIR_BITS | outer.repairs)
            symbols = outer.encode(header, _blocks(source, size, outer.block_bytes))
            pieces = iter(lambda: b"".join(islice(symbols, frames)), b"")
        else:
            pieces, width = _blocks(source, size, k * max(1, frames // 8)), k
        for piece in pieces:
            bits = np.unpackbits(np.frombuffer(piece, np.uint8)).view(np.int8)
            messages = np.pad(bits, (0, -len(bits) % width)).reshape(-1, width)
            scrambler, frozen = self.keys(first, len(messages))
            yield np.pad(messages, ((0, 0), (0, k - width))) ^ scrambler, frozen
            first += len(messages)


def _stream_bytes(size: int) -> int:
    return _HEADER.size + size + _DIGEST_BYTES


def _blocks(source: IO[bytes], size: int, step: int) -> Iterator[bytes]:
    """The header, the content and its digest, in blocks of `step` bytes but for the last."""
    digest, waiting, left = hashlib.sha256(), _HEADER.pack(_MAGIC, _PLAIN, size), size
    while content := source.read(min(step, left)):
        digest.update(content)
        waiting, left = waiting + content, left - len(content)
        if len(waiting) >= step:
            yield waiting[:step]
            waiting = waiting[step:]
    if left or source.read(1):
        raise InputError("the source changed its length while it was read")
    waiting += digest.digest()[:_DIGEST_BYTES]
    yield from (waiting[start : start + step] for start in range(0, len(waiting), step))


class Assembly:
    """Writes a file from its unscrambled messages of `k` bits, as far as those allow.

    Attributes:
        size: The file's length, once an undamaged header has told it.
        outer: Its erasure code, if that header names one.
        is_plain: Whether it is known to have none.
    """

    def __init__(self, target: IO[bytes], k: int) -> None:
        self.target, self.k, self.is_plain = target, k, k < 8
        self.size: int | None = None
        self.outer: ErasureCode | None = None
        self._frames, self._next = dict[int, np.ndarray](), 0
        self._bits = np.zeros(0, np.uint8)
        self._waiting, self._written, self._digest = b"", -_HEADER.size, hashlib.sha256()

    def add(self, messages: dict[int, np.ndarray]) -> None:
        """Take the frames that passed their CRC, by number."""
        self._frames |= messages
        if not (self.is_plain or self.outer):
            self._find_header()
        if self.is_plain:
            numbers = list(takewhile(self._frames.__contains__, count(self._next)))
            bits = np.concatenate([self._bits, *map(self._frames.pop, numbers)]).astype(np.uint8)
            whole, self._bits = np.split(bits, [len(bits) // 8 * 8])
            self._next += len(numbers)
            self._write(np.packbits(whole).tobytes())
        while (outer := self.outer) and len(self._frames) >= outer.symbols:
            numbers = outer.numbers(self._next)
            symbols = {n: self._bytes(n) for n in numbers if n in self._frames}
            if not (block := outer.decode(numbers, symbols)):
                break
            self._frames = {n: bits for n, bits in self._frames.items() if n > numbers[-1]}
            self._next += 1
            self._write(block)

    def _bytes(self, number: int) -> bytes:
        return np.packbits(self._frames[number][: 8 * symbol_bytes(self.k)]).tobytes()

    def _find_header(self) -> None:
        """A frame that would start the header shows whether the file has an erasure code."""
        step, start = header_frames(self.k), _MAGIC + bytes([VERSION])
        pieces = {
            n % step: self._bytes(n) for n in sorted(self._frames)[::-1] if holds_header(n, self.k)
        }
        header = b"".join(takewhile(bool, (pieces.get(i, b"") for i in range(step))))
        self.is_plain = not start.startswith(header[: len(start)])
        if not self.is_plain and len(header) >= _HEADER.size:
            self.size, repairs = divmod(_HEADER.unpack_from(header)[2], 2**_REPAIR_BITS)
            self.outer = ErasureCode(self.k, _stream_bytes(self.size), repairs)

    def _write(self, stream: bytes) -> None:
        self._waiting += stream
        if self._written < 0:
            if len(self._waiting) < _HEADER.size:
                return
            self.size, self._written = _size_in(self._waiting), 0
            self._waiting = self._waiting[_HEADER.size :]
        content = self._waiting[: (self.size or 0) - self._written]
        self.target.write(content)
        self._digest.update(content)
        self._written += len(content)
        self._waiting = self._waiting[len(content) :][:_DIGEST_BYTES]

    @property
    def is_exact(self) -> bool:
        return self._written == self.size and self._waiting == self._digest.digest()[:_DIGEST_BYTES]


def _size_in(header: bytes) -> int:
    magic, version, size = _HEADER.unpack_from(header)
    if magic != _MAGIC:
        raise InputError("its first frames are damaged, or it holds no file encoded with this code")
    if version > VERSION:
        raise InputError(
            f"it has framing version {version}, but this release reads up to version {VERSION}; "
            "upgrade neuralpolar"
        )
    return int(size)
