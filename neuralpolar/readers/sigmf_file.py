"""Reading SigMF recordings and archives. An archive is read where it lies, and never unpacked."""

import hashlib
import json
import tarfile
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.readers.arrays import MOST_INFLATION, Array
from neuralpolar.readers.raw_file import SampleType
from neuralpolar.text import as_text

META, DATA = PAIR = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar")
_LARGEST_META = 2**26
_MOST_MEMBERS = 10_000
# Gaps become silence, of which there may be this many samples more than were recorded.
_MOST_SILENCE = 2**22
# A file's size, and what opens it.
Member = tuple[int, Callable[[], Any]]


def recording_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    def find(name: str) -> Member:
        if not (path := file.with_name(name)).is_file():
            raise InputError(f"a SigMF recording also needs {path}")
        return path.stat().st_size, partial(path.open, "rb")

    return {"samples": _recording(file.stem, find, stack)}


def archive_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    """A variable for each recording."""
    members, most_bytes = _members(file, stack), MOST_INFLATION * file.stat().st_size

    def find(folder: PurePosixPath, name: str) -> Member:
        if (path := folder / name) not in members or members[path][0] > most_bytes:
            raise InputError(f"the archive lacks {path}, or it is truncated")
        return members[path]

    metas = [path for path in members if path.suffix == META and not path.name.startswith("._")]
    if not metas:
        raise InputError(f"the archive holds no {META} file")
    names = [meta.stem for meta in metas]
    if len(set(names)) < len(names):
        names = [str(meta.with_suffix("")) for meta in metas]
    return {
        name: _recording(meta.stem, partial(find, meta.parent), stack)
        for name, meta in zip(names, metas, strict=True)
    }


def _members(file: Path, stack: ExitStack) -> dict[PurePosixPath, Member]:
    """The archive's plain files, so that no link leads out of it."""
    with file.open("rb") as stream:
        is_zip = stream.read(2) == b"PK"
    if is_zip:
        zipped = stack.enter_context(zipfile.ZipFile(file))
        return {
            PurePosixPath(member.filename): (member.file_size, partial(zipped.open, member))
            for member in zipped.infolist()
        }
    if not tarfile.is_tarfile(file):
        raise InputError("it is not a SigMF archive, which is a tar file")
    archive, members = stack.enter_context(tarfile.open(file)), {}  # noqa: SIM115
    for count, entry in enumerate(archive):
        if count > _MOST_MEMBERS:
            raise InputError(f"the archive holds more than {_MOST_MEMBERS} files")
        if entry.isreg():
            members[PurePosixPath(entry.name)] = entry.size, partial(archive.extractfile, entry)
    return dict(members)


def _recording(stem: str, find: Callable[[str], Member], stack: ExitStack) -> Array:
    size, opener = find(stem + META)
    if size > _LARGEST_META:
        raise InputError(f"{stem}{META} is too large for metadata")
    with opener() as stream:
        description = json.loads(as_text(stream.read(size)))
    match description:
        case {"global": {"core:datatype": _} as fields}:
            segments = description.get("captures") or [{}]
        case _:
            raise InputError(f"{stem}{META} has no global core:datatype")
    if not isinstance(segments, list) or not all(isinstance(segment, dict) for segment in segments):
        raise InputError("its captures are not a list of segments")
    if fields.get("core:metadata_only") and "core:dataset" not in fields:
        raise InputError("core:metadata_only says that it comes without samples")
    name = str(fields.get("core:dataset", stem + DATA))
    if name in ("", ".", "..") or set(name) & set("/\\:\0"):
        raise InputError(f"core:dataset={name!r} must name a file beside the metadata")
    if len({str(part["core:frequency"]) for part in segments if "core:frequency" in part}) > 1:
        warnings.warn(f"{stem}{META}: core:frequency changes within the recording", stacklevel=2)
    kind = SampleType.of(str(fields["core:datatype"]), _count(fields, "num_channels", 1, 1))
    size, opener = find(name)
    if stated := fields.get("core:sha512"):
        with opener() as stream:
            digest = hashlib.sha512()
            while piece := stream.read(2**20):
                digest.update(piece)
        if digest.hexdigest() != str(stated).strip().lower():
            raise InputError(f"{name} is truncated or was changed: it fails its core:sha512")
    size -= _count(fields, "trailing_bytes")
    pieces = _pieces(stack.enter_context(opener()), size, kind, fields, segments)
    arrays = kind.centred_alike([array for _, array in pieces])
    return _joined([(start, array) for (start, _), array in zip(pieces, arrays, strict=True)])


def _count(fields: Config, key: str, default: int = 0, least: int = 0) -> int:
    return whole_number(f"core:{key}", fields.get(f"core:{key}", default), least, 2**63 - 1)


def _pieces(
    stream: IO[bytes], size: int, kind: SampleType, fields: Config, segments: list[Config]
) -> list[tuple[int, Array]]:
    """Each segment's samples, and where they begin once the lost ones are counted."""
    starts = [_count(segment, "sample_start") for segment in segments]
    # Writers disagree on whether these count from the dataset's start or from core:offset.
    offset = _count(fields, "offset") if starts[0] >= _count(fields, "offset") else 0
    if starts != sorted(starts):
        raise InputError("its captures are not in the order of core:sample_start")
    pieces, byte, lost = [], 0, 0
    if starts[0] > offset:
        segments, starts = [{}, *segments], [offset, *starts]
    pairs = zip(starts, segments, strict=True)
    counted = [(start, segment) for start, segment in pairs if "core:global_index" in segment]
    is_first_counted = bool(counted) and counted[0][0] == starts[0]
    lead = _count(counted[0][1], "global_index") - starts[0] if is_first_counted else 0
    for start, stop, segment in zip(starts, [*starts[1:], None], segments, strict=True):
        byte += _count(segment, "header_bytes")
        length = size - byte if stop is None else (stop - start) * kind.size
        if not 0 <= length <= size - byte:
            raise InputError("it is truncated: its segments need more bytes than the dataset has")
        before, lost = lost, _count(segment, "global_index", start + lead + lost) - start - lead
        if not before <= lost <= size // kind.size + _MOST_SILENCE:
            raise InputError(
                f"core:global_index jumps by {lost - before} at sample {start}, which is no gap "
                "that can be bridged; save each stretch as a recording of its own"
            )
        pieces.append((start - offset + lost, kind.samples(stream, byte, length)))
        byte += length
    return pieces


def _joined(pieces: list[tuple[int, Array]]) -> Array:
    """Join the segments, with zeros for lost samples so that later ones keep their time."""
    starts, (end, last) = [start for start, _ in pieces], pieces[-1]
    if len(pieces) == 1:
        return last
    dtype = np.result_type(*{piece.dtype for _, piece in pieces})

    def read(start: int, stop: int) -> np.ndarray:
        rows = np.zeros((stop - start, *last.shape[1:]), dtype)
        earliest = max(0, bisect_right(starts, start) - 1)
        for first, piece in pieces[earliest : bisect_right(starts, stop)]:
            if (low := max(start, first)) < (high := min(stop, first + len(piece))):
                rows[low - start : high - start] = piece.read(low - first, high - first)
        return rows

    return Array((end + len(last), *last.shape[1:]), dtype, read)
