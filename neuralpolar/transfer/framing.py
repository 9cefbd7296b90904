"""A file of bytes as the messages of consecutive frames. docs/files.md gives the format.

All of it travels through the channel, so a receiver needs only the code.
"""

import hashlib
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.codes.crc import as_crc
from neuralpolar.codes.polar import PolarCode, placement_of

VERSION = 1
_MAGIC = b"NPF"
_HEADER = struct.Struct(">3sBQ")
_DIGEST_BYTES = 16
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

    def frames(self, size: int) -> int:
        return -(-8 * (_HEADER.size + size + _DIGEST_BYTES) // self.code.k)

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
        frozen[:, code.n - size :] = bits[:, code.k : size]
        return bits[:, : code.k].view(np.int8), frozen

    def messages(
        self, source: IO[bytes], size: int, frames: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """The messages for `size` bytes and their frozen values, about `frames` at a time."""
        k, first = self.code.k, 0
        for block in _blocks(source, size, k * max(-(-_HEADER.size // k), frames // 8)):
            bits = np.unpackbits(np.frombuffer(block, np.uint8)).view(np.int8)
            messages = np.pad(bits, (0, -len(bits) % k)).reshape(-1, k)
            scrambler, frozen = self.keys(first, len(messages))
            yield messages ^ scrambler, frozen
            first += len(messages)


def _blocks(source: IO[bytes], size: int, step: int) -> Iterator[bytes]:
    """The header, the content and its digest, in blocks of `step` bytes but for the last."""
    digest, start = hashlib.sha256(), _HEADER.pack(_MAGIC, VERSION, size)
    while True:
        wanted = min(size, step - len(start))
        content = source.read(wanted)
        digest.update(content)
        size -= wanted
        if len(content) < wanted or (not size and source.read(1)):
            raise InputError("the source changed its length while it was read")
        yield start + content + (b"" if size else digest.digest()[:_DIGEST_BYTES])
        if not size:
            return
        start = b""


class Assembly:
    """Writes a file from its unscrambled messages.

    Attributes:
        size: The file's length, once an undamaged header has told it.
    """

    def __init__(self, target: IO[bytes]) -> None:
        self.target = target
        self.size: int | None = None
        self._bits = np.zeros(0, np.uint8)
        self._waiting, self._written, self._digest = b"", 0, hashlib.sha256()

    def add(self, messages: np.ndarray) -> None:
        bits = np.concatenate([self._bits, messages.ravel().view(np.uint8)])
        whole, self._bits = np.split(bits, [len(bits) // 8 * 8])
        self._waiting += np.packbits(whole).tobytes()
        if self.size is None:
            if len(self._waiting) < _HEADER.size:
                return
            self.size = _size_in(self._waiting)
            self._waiting = self._waiting[_HEADER.size :]
        content = self._waiting[: self.size - self._written]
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
