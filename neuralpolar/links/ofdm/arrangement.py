"""How the user's arrays and keys hold an OFDM recording: its grid and its shapes."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from neuralpolar.checks import InputError, as_list, instance_of, whole_number
from neuralpolar.links.constellations import checked_floats
from neuralpolar.links.ofdm.grid import OFDM
from neuralpolar.tensors import TensorLike, as_tensor


def as_grid(ofdm: Any) -> OFDM | None:
    """An `OFDM`, also from the command's keys, in which `carriers` may be ranges as "-26:26"."""
    if ofdm is None or isinstance(ofdm, OFDM):
        return ofdm
    ofdm = instance_of("ofdm", ofdm, Mapping, "expected an npl.OFDM")  # type: ignore[type-abstract]
    keys = {key: value for key, value in ofdm.items() if value is not None}
    if stray := set(keys) - {"fft_size", "cyclic_prefix", "carriers", "pilots"}:
        raise InputError(f"ofdm.{min(stray)} is unknown")
    if not keys:
        return None
    if missing := {"fft_size", "cyclic_prefix", "carriers"} - set(keys):
        raise InputError(f"ofdm.{min(missing)} is missing")
    keys["carriers"] = [k for entry in as_list("carriers", keys["carriers"]) for k in _bins(entry)]
    return OFDM(**keys)


def _bins(entry: Any) -> Sequence[int]:
    if not isinstance(entry, str):
        return np.ravel(entry).tolist()
    try:
        ends = map(int, entry.split(":"))
        low, high = (whole_number("carriers", end, -(2**16), 2**16) for end in ends)
    except ValueError:
        raise InputError(f"ofdm.carriers holds {entry!r}, not a range such as -26:-1") from None
    return range(low, high + 1)


def arranged(x: TensorLike, y: TensorLike, grid: OFDM) -> tuple[np.ndarray, np.ndarray, int]:
    """x as ``[symbols, carriers]``, y likewise or as a series, and the symbols in a packet if any.

    Packets keep the first axis of y.
    """
    sent, received = (as_tensor(*side).numpy(force=True) for side in (("x", x), ("y", y)))
    count, size = len(grid.carriers), grid.fft_size
    if (cells := _as_cells(checked_floats("x", sent), (count, size))) is None:
        raise InputError(f"x has shape {list(sent.shape)}; expected [symbols, {count}] for {grid}")
    cells = cells * (np.abs(cells) > 1e-6 * np.abs(cells).max())  # an FFT leaves no exact zeros
    columns = slice(None) if cells.shape[-1] == count else _columns_in_use(cells, grid)
    bins = _as_cells(received := checked_floats("y", received), (count, cells.shape[-1]))
    sent = cells[..., columns].reshape(-1, count).astype(complex)
    sent = 1 - 2 * sent if np.isin(sent, (0, 1)).all() else sent
    packet = cells.shape[1] if cells.ndim == 3 else 0
    may_be_bins = count < grid.length or received.shape == cells.shape
    if may_be_bins and bins is not None and bins.shape[:-1] == cells.shape[:-1]:
        used = bins if bins.shape[-1] == count else bins[..., columns]
        return sent, used.astype(complex), packet
    if not packet:
        return sent, _as_samples(received, grid, len(sent)), 0
    if received.ndim < 2 or len(received) != len(cells) or received.shape[2:] not in ((), (2,)):
        raise InputError(
            f"packets need x as [packets, symbols, {count}] and y as [packets, samples], not "
            f"{list(cells.shape)} and {list(received.shape)}"
        )
    return sent, received, packet


def _as_cells(array: np.ndarray, widths: Sequence[int]) -> np.ndarray | None:
    """``[symbols, width]`` or packets of those, from rows, columns or one series, or as I and Q."""
    if array.ndim > 1 and array.shape[-1] == 2 and np.isrealobj(array) and 2 not in widths:
        array = array @ [1, 1j]
    if not array.size or not 0 < array.ndim <= 3:
        return None
    for width, cells in product(widths, [array, array.T] if array.ndim == 2 else [array]):
        if cells.ndim > 1 and cells.shape[-1] == width:
            return cells
    is_series = array.size == max(array.shape) and not array.size % widths[0]
    return array.reshape(-1, widths[0]) if is_series else None


def _columns_in_use(cells: np.ndarray, grid: OFDM) -> np.ndarray:
    """The carriers' columns in an x that has all the FFT's bins, shifted or not."""
    size, carriers = grid.fft_size, np.array(grid.carriers)
    orders = carriers % size, (carriers + size // 2) % size
    fitting = [columns for columns in orders if not np.delete(cells, columns, -1).any()]
    if len(fitting) != 1:
        raise InputError(
            f"x has all {size} bins, but its empty ones do not show their order; give only the "
            f"{len(carriers)} columns of the carriers, in their order"
        )
    return fitting[0]


def _as_samples(y: np.ndarray, grid: OFDM, symbols: int) -> np.ndarray:
    """One series. A row or a column for each symbol, without its prefix, is the FFT's output."""
    has_columns = y.shape in ((grid.length, symbols), (grid.fft_size, symbols))
    y = y.T if (has_columns and len(y) != symbols) or (y.ndim == 2 and len(y) <= 2) else y
    if y.shape == (symbols, grid.fft_size) and grid.cyclic_prefix:
        return y[:, grid.carriers].astype(complex)
    series = y.ravel() if y.shape[1:] in ((1,), (grid.length,)) else y
    is_paired = series.shape[1:] == (2,) and np.isrealobj(series)
    if (series.ndim != 1 and not is_paired) or len(series) < grid.length:
        raise InputError(
            f"y has shape {list(y.shape)}; expected one series of samples, or bins of x's shape "
            f"{[symbols, len(grid.carriers)]}"
        )
    return series
