"""Compressing and decompressing files, in bounded memory."""

import hashlib
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
import torch

from neuralpolar.backends.choice import STRICT_BACKENDS
from neuralpolar.checks import InputError, first_line, one_of, positive_number, real_number
from neuralpolar.compression import schemes
from neuralpolar.compression.container import DIGEST_BYTES, Header, Reader, Record
from neuralpolar.compression.schemes import CHUNK, Scheme, scheme_for
from neuralpolar.compression.source import SymbolSource, check_source
from neuralpolar.devices import DeviceLike
from neuralpolar.files import PathLike, atomic_file, existing_file, new_file

SCHEMES = ("oracle", "syndrome")
Advance = Callable[[int, int], None]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_hash = partial(hashlib.blake2b, digest_size=DIGEST_BYTES)


@dataclass(frozen=True)
class FileSizes:
    """Sizes in bytes. `scheme` is "stored" if compressing would not have saved any."""

    original: int
    compressed: int
    scheme: str


def compress_file(
    source: PathLike,
    target: PathLike,
    scheme: str = "oracle",
    *,
    law: SymbolSource | None = None,
    flip: float = 0.01,
    target_fer: float = 1e-4,
    backend: str = "auto",
    device: DeviceLike = "cpu",
    advance: Advance | None = None,
    overwrite: bool = False,
) -> FileSizes:
    """Write a container that is at most 37 bytes larger than the source.

    Args:
        scheme: "oracle" never fails. "syndrome" relies on a similar file at the other end.
        law: For "oracle", the law of the file's bits. By default bytes are taken as independent.
        flip: For "syndrome", the share of bits in which the similar file may differ.
        target_fer: For "syndrome", the most chance that the whole file may fail at that share.
        advance: Is called with the bytes done, and their total.
        overwrite: Whether an existing `target` may be replaced.
    """
    file, backend = existing_file(source, "source"), one_of("backend", backend, STRICT_BACKENDS)
    flip = real_number("flip", flip, 0, 0.5)
    target_fer = positive_number("target_fer", target_fer, 1)
    if one_of("scheme", scheme, SCHEMES) == "syndrome" and law is not None:
        raise InputError("law is for scheme=oracle")
    size, path = file.stat().st_size, new_file(target, overwrite, file)
    with file.open("rb") as stream, atomic_file(path, file) as out:
        if not size:
            settings = None
        elif scheme == "syndrome":
            settings = schemes.ListSyndromes.settings_for(size, flip, target_fer)
        elif law is not None:
            settings = schemes.Bits.settings_for(check_source(law))
        else:
            chunks = (np.frombuffer(chunk, np.uint8) for chunk in _chunks(stream))
            counts = sum(np.bincount(chunk, minlength=256) for chunk in chunks)
            settings = schemes.Bytes.settings_for(np.asarray(counts))
        written = settings and _write(stream, out, scheme_for(settings, backend, device), advance)
        if not written or written.compressed >= written.original + _STORED_HEADER:
            written = _write(stream, out, None, advance)
    return written


def decompress_file(
    source: PathLike,
    target: PathLike,
    side: PathLike | None = None,
    *,
    backend: str = "auto",
    device: DeviceLike = "cpu",
    advance: Advance | None = None,
    overwrite: bool = False,
) -> FileSizes:
    """Write the original exactly, or raise `InputError` and write nothing.

    Args:
        side: The similar file, for a container of the scheme "syndrome". Others ignore it.
        overwrite: As for `compress_file`, like the other arguments.
    """
    file, backend = existing_file(source, "source"), one_of("backend", backend, STRICT_BACKENDS)
    inputs = [file] if side is None else [file, side]
    path = new_file(target, overwrite, *inputs)
    with ExitStack() as stack:
        reader = Reader(file, stack.enter_context(file.open("rb")))
        size, settings = reader.header.size, reader.header.settings
        try:
            scheme = None if settings is None else scheme_for(settings, backend, device)
        except (KeyError, TypeError, ValueError) as error:
            raise reader.damage(f"its settings are not valid ({first_line(error)})") from None
        sizes = (min(CHUNK, size - start) for start in range(0, size, CHUNK))
        chunks: Iterator[bytes] = map(reader.exactly, sizes)
        if scheme:
            similar = _side_file(file, side, size) if scheme.needs_side else None
            read = stack.enter_context(similar.open("rb")).read if similar else lambda _: b""
            work = ((i, reader.record(n), n, read(n)) for i, n in enumerate(sizes))
            chunks = _in_parallel(partial(_restored, scheme, reader, similar), work, scheme)
        digest, out = _hash(), stack.enter_context(atomic_file(path, *inputs))
        for chunk in chunks:
            digest.update(chunk)
            out.write(chunk)
            if advance:
                advance(out.tell(), size)
        reader.check_end(digest.digest())
        return FileSizes(size, file.stat().st_size, _name(scheme))


_STORED_HEADER = len(Header(0, b"").packed())


def _write(
    stream: IO[bytes], out: IO[bytes], scheme: Scheme | None, advance: Advance | None
) -> FileSizes:
    """Write the container. Its header comes last, so that it describes the bytes that were read."""
    settings, digest, total = scheme.settings if scheme else None, _hash(), stream.seek(0, 2)
    out.seek(out.truncate(len(Header(0, b"", settings).packed())))

    def read() -> Iterator[bytes]:
        for chunk in _chunks(stream):
            digest.update(chunk)
            yield chunk

    for part in _in_parallel(partial(_record, scheme), read(), scheme) if scheme else read():
        out.write(part)
        if advance:
            advance(stream.tell(), total)
    sizes = FileSizes(stream.tell(), out.tell(), _name(scheme))
    out.seek(0)
    version = scheme.version if scheme else 1
    out.write(Header(sizes.original, digest.digest(), settings, version).packed())
    return sizes


def _record(scheme: Scheme, chunk: bytes) -> bytes:
    """A chunk's record. A payload as long as its chunk is the chunk itself."""
    payload = scheme.compress(chunk)
    return Record(payload if len(payload) < len(chunk) else chunk, zlib.crc32(chunk)).packed()


def _restored(
    scheme: Scheme, reader: Reader, similar: Path | None, work: tuple[int, Record, int, bytes]
) -> bytes:
    number, record, size, side = work
    payload = record.payload
    chunk = payload if len(payload) == size else scheme.decompress(payload, size, side)
    if zlib.crc32(chunk) == record.content_crc:
        return chunk
    place = f"bytes {number * CHUNK} to {number * CHUNK + size - 1}"
    if similar is None:
        raise reader.damage(f"{place} of its content fail their checksum")
    raise InputError(
        f"side={similar} differs too much from the original within {place}; give a closer file, "
        f"or compress again with flip above {scheme.settings['flip']:g}"
    )


def _side_file(file: Path, side: PathLike | None, size: int) -> Path:
    if side is None:
        raise InputError(f"{file} holds only syndromes; add side=FILE, a file like the original")
    similar = existing_file(side, "side")
    if similar.stat().st_size != size:
        raise InputError(
            f"side={similar} has {similar.stat().st_size} bytes, but the original had {size}; "
            "the two must line up byte for byte"
        )
    return similar


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    stream.seek(0)
    return iter(partial(stream.read, CHUNK), b"")


def _in_parallel(
    function: Callable[[_Item], _Result], items: Iterable[_Item], scheme: Scheme
) -> Iterator[_Result]:
    """`map`, with a few items in hand at a time. Syndromes and tensors have their own threads."""
    from neuralpolar.backends.kernels.threads import in_threads

    if scheme.needs_side or scheme.backend == "torch" or torch.device(scheme.device).type != "cpu":
        yield from map(function, items)
        return

    def share(batch: list[_Item], _: int, start: int, stop: int) -> list[_Result]:
        return [function(item) for item in batch[start:stop]]

    waiting = iter(items)
    while batch := list(islice(waiting, 2 * torch.get_num_threads())):
        for made in in_threads(partial(share, batch), len(batch), 1):
            yield from made


def _name(scheme: Scheme | None) -> str:
    return "stored" if scheme is None else SCHEMES[scheme.needs_side]
