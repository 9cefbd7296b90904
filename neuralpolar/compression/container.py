"""The container of a compressed file: a header, settings, and one record for each chunk."""

import json
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from neuralpolar.checks import Config, InputError
from neuralpolar.files import check_format

VERSION = 2
DIGEST_BYTES = 16
_MAGIC = b"NPLZ"
# The magic, the version, the content's size and digest, and the length of the settings.
_HEADER = struct.Struct(f"<4sBQ{DIGEST_BYTES}sI")
_CRC = struct.Struct("<I")
# The payload's length and CRC, and the CRC of the chunk that it gives.
_RECORD = struct.Struct("<III")
_LARGEST_SETTINGS = 2**20


@dataclass(frozen=True)
class Header:
    """The start of a container. Without `settings`, the content follows as it is."""

    size: int
    digest: bytes
    settings: Config | None = None
    version: int = 1

    def packed(self) -> bytes:
        text = json.dumps(self.settings, separators=(",", ":")).encode()
        settings = zlib.compress(text, 9) if self.settings else b""
        start = _HEADER.pack(_MAGIC, self.version, self.size, self.digest, len(settings)) + settings
        return start + _CRC.pack(zlib.crc32(start))


@dataclass(frozen=True)
class Record:
    payload: bytes
    content_crc: int

    def packed(self) -> bytes:
        crc = zlib.crc32(self.payload, self.content_crc)
        return _RECORD.pack(len(self.payload), crc, self.content_crc) + self.payload


class Reader:
    """Reads the parts of a container in order, and checks each."""

    def __init__(self, file: Path, stream: IO[bytes]) -> None:
        self.file, self._stream = file, stream
        if stream.read(len(_MAGIC)) != _MAGIC:
            raise InputError(f"{file} is not a neuralpolar compressed file")
        start = _MAGIC + self.exactly(_HEADER.size - len(_MAGIC))
        _, version, size, digest, length = _HEADER.unpack(start)
        header = {"format": "neuralpolar-compressed", "version": version}
        check_format(file, header, "compressed", VERSION)
        settings = self.exactly(min(length, _LARGEST_SETTINGS))
        if _CRC.unpack(self.exactly(_CRC.size))[0] != zlib.crc32(start + settings):
            raise self.damage("its header fails its checksum")
        try:
            text = zlib.decompressobj().decompress(settings, _LARGEST_SETTINGS)
            self.header = Header(size, digest, {**json.loads(text)} if settings else None)
        except (zlib.error, ValueError, TypeError, RecursionError):
            raise self.damage("its settings cannot be read") from None

    def record(self, longest: int) -> Record:
        place = self._stream.tell()
        length, crc, content_crc = _RECORD.unpack(self.exactly(_RECORD.size))
        if length > longest or zlib.crc32(payload := self.exactly(length), content_crc) != crc:
            raise self.damage(f"the record at byte {place} fails its checksum")
        return Record(payload, content_crc)

    def exactly(self, count: int) -> bytes:
        if len(data := self._stream.read(count)) < count:
            raise self.damage("it ends too early")
        return data

    def check_end(self, digest: bytes) -> None:
        if self._stream.read(1):
            raise self.damage("other bytes follow its end")
        if digest != self.header.digest:
            raise self.damage("its content fails its checksum")

    def damage(self, cause: str) -> InputError:
        return InputError(f"{self.file} is damaged: {cause}")
