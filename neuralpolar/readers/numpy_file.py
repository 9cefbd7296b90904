"""Reading .npy and .npz files. Arrays of objects, which are pickles, are never opened."""

import io
import zipfile
from contextlib import ExitStack
from operator import itemgetter
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from neuralpolar.checks import InputError
from neuralpolar.readers.arrays import MOST_INFLATION, Array, check_claim

_LONGEST_HEADER = 2**14


def npy_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    return _variables("array", stack.enter_context(file.open("rb")), file.stat().st_size)


def npz_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    if not zipfile.is_zipfile(file):
        raise InputError("it is not a whole .npz archive")
    archive = stack.enter_context(zipfile.ZipFile(file))
    variables: dict[str, Array] = {}
    if "xl/workbook.xml" in archive.namelist():
        raise InputError("it is a spreadsheet; save the sheet as CSV")
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            size = min(member.file_size, MOST_INFLATION * file.stat().st_size)
            stream = stack.enter_context(archive.open(member))
            variables |= _variables(member.filename.removesuffix(".npy"), stream, size)
    return variables


def _variables(name: str, stream: IO[bytes], size: int) -> dict[str, Array]:
    """The array, or one for each field of a structured array."""
    head = io.BytesIO(stream.read(_LONGEST_HEADER))  # NumPy would allocate any claimed length
    is_first_version = npy.read_magic(head) == (1, 0)
    header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, by_columns, dtype = header(head)
    if dtype.hasobject:
        return {}
    offset, shape = head.tell(), shape or (1,)
    check_claim(name, shape, dtype.itemsize, size - offset)
    if by_columns:
        array = Array.at(stream, offset, shape[::-1], dtype).transposed()
    else:
        array = Array.at(stream, offset, shape, dtype)
    if dtype.names is None:
        return {name: array}
    return {field: array.mapped(itemgetter(field)) for field in dtype.names}
