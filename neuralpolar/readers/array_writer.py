"""Writing an array a few rows at a time, in the format that the file's name asks for."""

import shutil
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from neuralpolar.checks import InputError
from neuralpolar.files import PathLike, atomic_file
from neuralpolar.readers import raw_file, sigmf_file

Write = Callable[[np.ndarray], object]
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_HEADER_BYTES = 256


@contextmanager
def array_writer(path: Path, name: str, *sources: PathLike) -> Iterator[Write]:
    """Yield ``write(rows)``, to be called at least once. An unknown suffix gets .npy content.

    `name` is the variable's, in formats that have one. `sources` are as for `atomic_file`.
    """
    suffix = path.suffix.lower()
    if suffix in (*sigmf_file.PAIR, ".sigmf", ".wav", *raw_file.INTEGER_SUFFIXES):
        kind = "SigMF" if "sigmf" in suffix else suffix
        raise InputError(f"{path}: {kind} is only read; write .cf32, which holds the same samples")
    with atomic_file(path, *sources) as stream:
        if suffix in _SEPARATORS:
            yield lambda rows: stream.write(_as_text(rows, _SEPARATORS[suffix]))
        elif suffix in raw_file.SUFFIXES:
            yield _bare(stream, np.dtype(raw_file.SUFFIXES[suffix]))
        elif suffix in (".npz", ".mat"):
            with TemporaryFile(dir=path.parent) as spool:
                with _npy(spool) as write:
                    yield write
                spool.seek(0)
                (_to_npz if suffix == ".npz" else _to_mat)(spool, stream, name)
        else:
            with _npy(stream) as write:
                yield write


@contextmanager
def _npy(stream: IO[bytes]) -> Iterator[Write]:
    """Write rows as .npy. The header comes last, once their number is known."""
    count, first = 0, None

    def write(rows: np.ndarray) -> None:
        nonlocal count, first
        count, first = count + len(rows), rows[:0].copy() if first is None else first
        stream.write(rows.astype(first.dtype, copy=False).tobytes())

    stream.seek(_HEADER_BYTES)
    yield write
    assert first is not None
    header = {"descr": first.dtype.str, "fortran_order": False, "shape": (count, *first.shape[1:])}
    text = f"{header!r:{_HEADER_BYTES - 11}}\n".encode()
    stream.seek(0)
    stream.write(b"\x93NUMPY\x01\x00" + struct.pack("<H", len(text)) + text)


def _to_npz(npy: IO[bytes], stream: IO[bytes], name: str) -> None:
    with zipfile.ZipFile(stream, "w") as archive:  # noqa: SIM117
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            shutil.copyfileobj(npy, member)


def _to_mat(npy: IO[bytes], stream: IO[bytes], name: str) -> None:
    from scipy.io import savemat

    values = np.load(npy)  # MATLAB stores by columns, so it takes the whole array
    if values.size > 2**27:
        raise InputError("the array is too large for a .mat file; write .npy instead")
    # MATLAB's integers saturate, and do not mix with its other types.
    savemat(stream, {name: values.astype(np.result_type(values, float))}, do_compression=True)


def _as_text(rows: np.ndarray, separator: str) -> bytes:
    pattern = "{:.9g}" if rows.dtype.kind in "fc" else "{:d}"
    lines = rows.reshape(len(rows), -1 if rows.size else 0).tolist()
    return "".join(separator.join(map(pattern.format, line)) + "\n" for line in lines).encode()


def _bare(stream: IO[bytes], dtype: np.dtype) -> Write:
    def write(rows: np.ndarray) -> None:
        is_lost = rows.dtype.kind == "c" and dtype.kind != "c"
        if is_lost or (dtype.kind == "u" and not np.array_equal(rows.astype(dtype), rows)):
            raise InputError(f"these values do not fit {dtype}; write .npy, .f32 or .cf32 instead")
        stream.write(rows.astype(dtype.newbyteorder("<")).tobytes())

    return write
