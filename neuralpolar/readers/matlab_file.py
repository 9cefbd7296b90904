"""Reading MATLAB files: version 5 to 7 through SciPy, and 7.3, which is HDF5, through h5py.

A struct's fields are variables of their own, such as "data.rx".
"""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from neuralpolar.readers.arrays import MOST_INFLATION, Array, check_claim

_DEEPEST = 4
_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def mat_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    from scipy.io import loadmat, whosmat

    names = []
    for name, shape, kind in whosmat(str(file), appendmat=False):
        if kind in _NUMERIC or (kind == "struct" and shape == (1, 1)):
            check_claim(name, shape, 1, MOST_INFLATION * file.stat().st_size)
            names.append(name)
    loaded = loadmat(str(file), appendmat=False, variable_names=names)
    return dict(pair for name in names for pair in _fields(name, loaded[name], _DEEPEST))


def _fields(name: str, value: Any, depth: int) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names is None:
        yield name, Array.of(value)
    elif value.size == 1 and depth:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item(), depth - 1)


def hdf5_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    import h5py

    found = {}

    def visit(path: str, item: Any) -> None:
        # A file must not have other files read.
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return
        kind = item.attrs.get("MATLAB_class")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        is_numeric = kind is None or (kind in _NUMERIC and "MATLAB_empty" not in item.attrs)
        if is_numeric and item.shape and not path.startswith("#"):
            room = MOST_INFLATION * file.stat().st_size
            check_claim(path, item.shape, item.dtype.itemsize, room)
            found[path.replace("/", ".")] = _dataset(item, by_columns=kind is not None)

    stack.enter_context(h5py.File(file, "r")).visititems(visit)  # it follows no links
    return found


def _dataset(item: Any, by_columns: bool) -> Array:
    if by_columns:
        array = Array(item.shape[::-1], item.dtype, lambda start, stop: item[..., start:stop].T)
    else:
        array = Array(item.shape, item.dtype, lambda start, stop: item[start:stop])
    if item.dtype.names == ("real", "imag"):
        return array.mapped(lambda values: values["real"] + 1j * values["imag"])
    return array
