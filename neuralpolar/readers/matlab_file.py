"""Reading MATLAB files of versions 4 to 7. Those of version 7.3 are HDF5.

SciPy's reader trusts the file's own tags, and one wrong byte can end the process. Here every
length is checked. A struct's fields are variables of their own, such as "data.rx".
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from neuralpolar.checks import InputError
from neuralpolar.readers.arrays import Array

_DEEPEST = 4
_MATRIX, _COMPRESSED = 14, 15
# How numbers are stored, and the classes that they stand for. Whole doubles may be stored as bytes.
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED |= {12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_STRUCT, _IS_COMPLEX = 2, 0x800
_STORED_IN_4 = "f8", "f4", "i4", "i2", "u2", "u1"
_Variables = Iterator[tuple[str, Array]]


def is_version_5(head: bytes) -> bool:
    return head[126:128] in (b"IM", b"MI") and 0 in head[124:126]


def is_version_4(head: bytes) -> bool:
    """It has no mark, but hardly anything else starts with such a header."""
    return _header_4(memoryview(head)) is not None


def mat_variables(file: Path) -> dict[str, Array]:
    content = memoryview(file.read_bytes())
    if is_version_4(bytes(content[:128])):
        return dict(_variables_4(content))
    order, variables = "<" if content[126:128] == b"IM" else ">", dict[str, Array]()
    for kind, body in _elements(content[128:], order):
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order), (0, body))
        if kind != _MATRIX:
            raise _damage("a variable has a wrong tag")
        variables |= _matrix(body, order, None, _DEEPEST)
    return variables


def _damage(cause: str) -> InputError:
    return InputError(f"it is truncated or damaged: {cause}")


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each. One of up to four bytes lies within its own tag."""
    place = 0
    while place < len(content):
        if place + 8 > len(content):
            raise _damage("it ends within a tag")
        kind, size = struct.unpack_from(f"{order}II", content, place)
        start, place = place + 8, place + 8 + size + (-size % 8 if kind != _COMPRESSED else 0)
        if kind >> 16:
            kind, size, start, place = kind & 0xFFFF, kind >> 16, start - 4, start
        if start + size > min(len(content), place):
            raise _damage("a variable claims more than the file holds")
        yield kind, content[start : start + size]


def _matrix(body: memoryview, order: str, name: str | None, depth: int) -> _Variables:
    """`name` is that of a field, which has none of its own."""
    parts = _elements(body, order)

    def numbers() -> np.ndarray:
        kind, data = next(parts, (0, body))
        if kind not in _STORED or len(data) % int(_STORED[kind][1]):
            raise _damage("a variable's numbers have a wrong tag")
        return np.frombuffer(data, order + _STORED[kind])

    flags = int(numbers()[0]) if len(body) else 0
    if (kind := flags & 0xFF) not in (_STRUCT, *_CLASSES):
        return
    shape = tuple(map(int, numbers()[:32]))
    own_name = bytes(next(parts, (0, b""))[1]).decode(errors="replace")
    if not (name := name or own_name):  # MATLAB's own workspace
        return
    if kind in _CLASSES:
        halves = [numbers() for _ in range(2 if flags & _IS_COMPLEX else 1)]
        yield name, _array(name, shape, halves, _CLASSES[kind])
    elif shape == (1, 1) and depth:
        width, names = max(1, int(numbers()[0])), numbers().tobytes()
        for number, (_, field) in enumerate(islice(parts, len(names) // width)):
            label = names[number * width :][:width].partition(b"\0")[0].decode(errors="replace")
            yield from _matrix(field, order, f"{name}.{label}", depth - 1)


def _array(name: str, shape: tuple[int, ...], halves: list[np.ndarray], dtype: str) -> Array:
    if min(shape, default=-1) < 0 or any(len(half) != math.prod(shape) for half in halves):
        raise _damage(f"{name} claims the shape {list(shape)}, which its numbers do not fill")
    values = halves[0].astype(np.result_type(dtype, "c8") if len(halves) > 1 else dtype)
    if len(halves) > 1:
        values.imag = halves[1]
    return Array.of(values.reshape(shape, order="F"))


def _header_4(content: memoryview) -> tuple[str, str, tuple[int, int], int, int, bool] | None:
    """A name, a type, a shape, the number of parts, where they start, and whether it is numeric."""
    for machine, order in enumerate("<>") if len(content) >= 22 else ():
        kind, rows, columns, is_complex, size = struct.unpack_from(f"{order}5I", content)
        kind, name = kind - 1000 * machine, bytes(content[20 : 20 + min(size, 65)])
        is_named = (
            len(name) == size and name[-1:] == b"\0" and name[:-1].decode("latin-1").isidentifier()
        )
        if 0 <= kind < 60 and kind % 10 < 3 and is_complex < 2 and is_named:
            dtype, text = order + _STORED_IN_4[kind // 10], name[:-1].decode("latin-1")
            return text, dtype, (rows, columns), 1 + is_complex, 20 + size, kind % 10 == 0
    return None


def _variables_4(content: memoryview) -> _Variables:
    while len(content):
        if (header := _header_4(content)) is None:
            raise _damage("a variable has a wrong header")
        name, dtype, shape, count, start, is_numeric = header
        if (stop := start + count * math.prod(shape) * int(dtype[2])) > len(content):
            raise _damage(
                f"{name} claims the shape {list(shape)}, which is more than the file holds"
            )
        if is_numeric:
            halves = np.split(np.frombuffer(content[start:stop], dtype), count)
            yield name, _array(name, shape, halves, "f4" if dtype[1:] == "f4" else "f8")
        content = content[stop:]
