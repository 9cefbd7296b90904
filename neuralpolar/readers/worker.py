"""The process in which MATLAB and HDF5 files are read. `isolated` starts it, and says why.

It writes a line of JSON that lists the datasets. Each line that it then reads asks for some rows,
and is answered by a line with their size and by their bytes.
"""

import json
import sys
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from neuralpolar.checks import Config, InputError, first_line
from neuralpolar.readers.arrays import Array, check_claim

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_PAIRS = ("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")


def serve(path: str, most_bytes: int, is_hdf5: bool) -> None:
    """Answer requests for a file's rows. No dataset may claim more than `most_bytes`."""
    variables: dict[str, Array] = {}

    def listing() -> bytes:
        variables.update(_hdf5_variables(path, most_bytes) if is_hdf5 else _matlab_variables(path))
        forms = {name: [array.shape, array.dtype.str] for name, array in variables.items()}
        return json.dumps(forms).encode()

    def rows(name: str, start: int, stop: int) -> bytes:
        return np.asarray(variables[name].read(start, stop), variables[name].dtype).tobytes()

    _answer(listing)
    for line in sys.stdin:
        _answer(rows, *json.loads(line))


def _answer(job: Callable[..., bytes], *arguments: object) -> None:
    content, error = b"", None
    try:
        content = job(*arguments)
    except InputError as refusal:
        error = str(refusal)
    except Exception as failure:  # damaged bytes make the library fail in a dozen ways
        error = f"it is truncated or damaged: {first_line(failure)}"
    sys.stdout.buffer.write(json.dumps([len(content), error]).encode() + b"\n")
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()


def _matlab_variables(path: str) -> dict[str, Array]:
    """A file of version 4 to 7. A struct's fields are variables of their own, such as "data.rx"."""
    from scipy.io import loadmat

    def arrays(is_typed: bool) -> dict[str, np.ndarray]:
        variables = loadmat(path, appendmat=False, mat_dtype=is_typed)
        return dict(_leaves({key: variables[key] for key in variables if key[:2] != "__"}))

    # Whole doubles may be stored as bytes. SciPy restores the type, but then drops imaginary parts.
    stored = arrays(False)
    typed = arrays(True) | {name: rows for name, rows in stored.items() if rows.dtype.kind == "c"}
    native = {name: rows.astype(rows.dtype.newbyteorder("=")) for name, rows in typed.items()}
    return {name: Array.of(rows) for name, rows in native.items()}


def _leaves(variables: Config) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        match value:
            case np.ndarray(shape=(1, 1), dtype=np.dtype(names=tuple(fields))):  # a struct
                yield from _leaves({f"{name}.{key}": value[0, 0][key] for key in fields})
            case np.ndarray() if value.dtype.kind in "biufc":
                yield name, value


def _hdf5_variables(path: str, most_bytes: int) -> dict[str, Array]:
    import h5py

    variables: dict[str, Array] = {}

    def visit(name: str, item: Any) -> None:
        # A file must not have other files read.
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return
        kind = item.attrs.get("MATLAB_class")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        is_numeric = kind is None or (kind in _NUMERIC and "MATLAB_empty" not in item.attrs)
        if is_numeric and item.shape and not name.startswith("#"):
            check_claim(name, item.shape, item.dtype.itemsize, most_bytes)
            variables.update(_fields(name.replace("/", "."), item, is_matlab=kind is not None))

    h5py.File(path, "r").visititems(visit)  # it follows no links
    return {name: array for name, array in variables.items() if array.dtype.kind in "biufc"}


def _fields(name: str, item: Any, is_matlab: bool) -> dict[str, Array]:
    """I and Q are one complex variable. Other fields are one each."""
    if is_matlab:
        array = Array(item.shape[::-1], item.dtype, lambda start, stop: item[..., start:stop].T)
    else:
        array = Array(item.shape, item.dtype, lambda start, stop: item[start:stop])
    fields = {field.lower(): field for field in item.dtype.names or ()}
    for pair in _PAIRS:
        if set(pair) == set(fields) and all(item.dtype[i].kind in "iuf" for i in (0, 1)):
            is_centred = item.dtype[0].kind == "u" and not is_matlab
            middle = (1 + 1j) * np.iinfo(item.dtype[0]).max / 2 if is_centred else 0
            real, imaginary = (fields[part] for part in pair)
            return {name: array.mapped(lambda rows: rows[real] + 1j * rows[imaginary] - middle)}  # noqa: B023
    parts = {f"{name}.{field}": array.mapped(itemgetter(field)) for field in fields.values()}
    return parts or {name: array}
