"""How the user's arrays and keys hold an OFDM recording: its grid, its shapes and its pilots."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neuralpolar.checks import InputError, as_list, instance_of, whole_number
from neuralpolar.links.constellations import checked_floats
from neuralpolar.links.ofdm.grid import OFDM
from neuralpolar.links.ofdm.loading import Loading
from neuralpolar.tensors import TensorLike, as_tensor

_LONGEST_PERIOD = 64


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
    count, is_bins = len(grid.carriers), received.shape == sent.shape
    if size := sent.shape[1] * (sent.ndim == 3):
        has_rows = received.shape[:1] == sent.shape[:1] and received.shape[2:] in ((), (2,))
        if sent.shape[2] != count or received.ndim < 2 or not (is_bins or has_rows):
            raise InputError(
                f"packets need x as [packets, symbols, {count}] and y as [packets, samples], not "
                f"{list(sent.shape)} and {list(received.shape)}"
            )
        sent = sent.reshape(-1, count)
    if sent.ndim == 2 and sent.shape[1] != count == len(sent):
        sent, received = sent.T, received.T if is_bins else received
    if not sent.size or (sent.shape[1:] != (count,) and (sent.ndim != 1 or len(sent) % count)):
        raise InputError(f"x has shape {list(sent.shape)}; expected [symbols, {count}] for {grid}")
    is_bins &= sent.ndim == 2 or count < grid.length
    sent = checked_floats("x", sent.reshape(-1, count)).astype(complex)
    received = checked_floats("y", received)
    sent = 1 - 2 * sent if np.isin(sent, (0, 1)).all() else sent
    if size:
        return sent, received, size
    if is_bins:
        return sent, received.reshape(sent.shape).astype(complex), 0
    received = received.T if received.ndim == 2 and len(received) <= 2 else received
    if received.shape[1:] == (grid.fft_size,) and len(received) == len(sent) and grid.cyclic_prefix:
        return sent, received[:, grid.carriers].astype(complex), 0
    received = received.ravel() if received.shape[1:] in ((1,), (grid.length,)) else received
    is_paired = received.shape[1:] == (2,) and received.dtype.kind != "c"
    if (received.ndim != 1 and not is_paired) or len(received) < grid.length:
        raise InputError(
            f"y has shape {list(received.shape)}; expected one series of samples, or bins of x's "
            f"shape {list(sent.shape)}"
        )
    return sent, received, 0


def with_pilots(
    grid: OFDM, sent: np.ndarray, trained: int, packet: int
) -> tuple[OFDM, np.ndarray, Loading, np.ndarray]:
    """The grid with its pilots, the cells of x that hold data, and `Loading.of` those."""
    mask = _repeating(sent[:trained], packet) if grid.pilots is None else grid.pilots
    if packet:  # each needs a known symbol
        mask = np.resize(mask, (packet, sent.shape[1]))
        mask[0] |= not mask.all(1).any() and mask.any(0).mean() < 1 / 6
    loading, numbers = Loading.of(sent, ~np.resize(mask, sent.shape))
    if grid.pilots is None and (signed := _signed_pilots(sent[:trained], mask, loading)).any():
        shape = math.lcm(len(mask), len(signed)), sent.shape[1]
        mask = np.resize(mask, shape) | np.resize(signed, shape)
        loading, numbers = Loading.of(sent, ~np.resize(mask, sent.shape))
    grid = OFDM(grid.fft_size, grid.cyclic_prefix, grid.carriers, mask if mask.any() else None)
    return grid, ~np.resize(mask, sent.shape), loading, numbers


def _repeating(sent: np.ndarray, packet: int) -> np.ndarray:
    """``[period, carriers]``: the cells that plainly repeat."""
    best = np.zeros((1, sent.shape[1]), bool)
    for period in [packet] if packet else range(1, _LONGEST_PERIOD + 1):
        if (count := len(sent) // period) < 3:
            break
        rows = sent[: count * period].reshape(count, period, -1)
        repeats = (rows[1:] == rows[:-1]).mean(0)
        mask = repeats == 1
        # Data repeat by chance, and more often on a carrier with few points.
        sums, others = (repeats * ~mask).sum(0), (~mask).sum(0)
        chances = np.maximum(sums / others.clip(min=1), (1 + sums.sum()) / (1 + others.sum()))
        mask &= chances.clip(max=0.5) ** (count - 1) < 1e-9
        best = mask if 1 > mask.mean() > best.mean() + 1e-9 else best
    return best


def _signed_pilots(sent: np.ndarray, mask: np.ndarray, loading: Loading) -> np.ndarray:
    """The positions of a rare, small alphabet that repeat or follow each other, as no data do."""
    is_pilot, sent = np.zeros(loading.kinds.shape, bool), sent * ~np.resize(mask, sent.shape)
    for kind, alphabet in enumerate(loading.alphabets):
        cells = sent * np.resize(is_its := loading.kinds == kind, sent.shape)
        if len(alphabet) > 4 or not 0 < np.mean(cells != 0) < 0.3:
            continue
        lags = range(1, len(cells) * 3 // 4)
        columns = cells[cells.any(1)][:, cells.any(0)]
        sizes = np.linalg.svd(columns, compute_uv=False)
        if sizes[-1] < 1e-3 * sizes[0] or any((cells[i:] == cells[:-i]).all() for i in lags):
            is_pilot |= is_its & cells.any(0)
    return is_pilot
