"""Reading WAV files, also as a recorder leaves them when it is killed or passes 4 GiB."""

import re
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from neuralpolar.checks import InputError
from neuralpolar.readers.arrays import Array

_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE
_MOST_CHUNKS = 1000


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def wav_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    """The file's samples, with a column for each channel."""
    stream, end = stack.enter_context(file.open("rb")), file.stat().st_size
    order, chunks = ">" if stream.read(12).startswith(b"RIFX") else "<", dict[bytes, bytes]()
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack(f"{order}4sI", stream.read(8))
        if name == b"data":
            break
        chunks[name] = stream.read(min(size, 64))
        stream.seek(size + size % 2 - len(chunks[name]), 1)
    if name != b"data" or len(form := chunks.get(b"fmt ", b"")) < 16:
        raise InputError("it is truncated or damaged: it lacks its format or its samples")
    kind, channels, _, _, row = struct.unpack_from(f"{order}HHIIH", form)
    kind = struct.unpack_from(f"{order}I", form, 24)[0] if kind == _EXTENSIBLE else kind
    width = row // channels if channels and row % channels == 0 else 0
    if width not in {_INTEGERS: (1, 2, 3, 4, 8), _FLOATS: (4, 8)}.get(kind, ()):
        raise InputError("its samples are neither plain integers nor floats; save it as PCM")
    if b"ds64" in chunks:
        size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
    start = stream.tell()
    count = _true_size(stream, order, start, size, end) // row
    shape = (count, channels) if channels > 1 else (count,)
    if width == 3:
        triples = Array.at(stream, start, (*shape, 3), np.dtype("u1"))
        return {"samples": triples.mapped(lambda rows: _widened(rows, order))}
    letter = "f" if kind == _FLOATS else "i" if width > 1 else "u"
    array = Array.at(stream, start, shape, np.dtype(f"{order}{letter}{width}"))
    return {"samples": array.mapped(lambda rows: rows - 128.0) if width == 1 else array}


def _true_size(stream: IO[bytes], order: str, start: int, size: int, end: int) -> int:
    """The bytes of samples, which end where the file does or where other chunks follow."""
    for stop in reversed(range(start + size, end + 1, 2**32)):  # the length may have wrapped
        if any(_are_chunks(stream, order, stop + spare, end) for spare in {0, size % 2}):
            return stop - start
    if start + size > end and size < 2**31 - 2**16:  # larger ones stand for an unknown length
        raise InputError(f"it is truncated: it has {end - start} of its {size} bytes of samples")
    return end - start


def _are_chunks(stream: IO[bytes], order: str, place: int, end: int) -> bool:
    for _ in range(_MOST_CHUNKS):
        stream.seek(place)
        head = stream.read(8)
        if place >= end - 1 or head.startswith((b"ID3", b"TAG")):
            return place <= end + 1
        if len(head) < 8 or not re.fullmatch(rb"[\w ]{4}", head[:4]):
            return False
        size = struct.unpack(f"{order}I", head[4:])[0]
        place += 8 + size + size % 2
    return False


def _widened(triples: np.ndarray, order: str) -> np.ndarray:
    """24 bits, as the highest of 32."""
    sides = [(0, 0)] * (triples.ndim - 1) + [(1, 0) if order == "<" else (0, 1)]
    return np.pad(triples, sides).view(f"{order}i4")[..., 0]
