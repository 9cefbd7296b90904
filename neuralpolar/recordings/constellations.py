"""From what a transmitter sent to the bits behind it."""

from dataclasses import dataclass

import numpy as np

from neuralpolar.checks import InputError

_MOST_POINTS = 2**12
# Values this close, relative to their range, differ only by rounding.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Labelling:
    """Bits ``[symbols, bits per symbol]``, and the point for each label unless bits were given.

    A label is the symbol's bits as a binary number, the first bit highest.
    """

    bits: np.ndarray
    points: np.ndarray | None = None


def label(sent: np.ndarray) -> Labelling:
    """Take 0 and 1, +1 and -1 (for 0 and 1), or the points of a constellation, as [T] or [T, D].

    Two real columns of points are I and Q. PAM, rectangular QAM and PSK get Gray labels, and other
    constellations labels that are close to that.
    """
    values = sent.reshape(len(sent), -1)
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values).all(1))
        raise InputError(f"x is NaN or infinite at row {row}, counted from 0")
    if np.iscomplexobj(values) and np.abs(values.imag).max() <= _ROUNDING * np.abs(values).max():
        values = values.real
    if np.isin(values, (0, 1)).all():
        return Labelling(values.astype(np.int8))
    if np.isin(values, (1, -1)).all() and (values == 1).any():
        return Labelling((values == -1).astype(np.int8))
    if values.shape[1] == 2 and not np.iscomplexobj(values):
        values = values[:, :1] + 1j * values[:, 1:]
    if values.shape[1] > 1:
        return Labelling(np.hstack([label(column).bits for column in values.T]))

    symbols = values[:, 0].astype(complex)
    scale = np.ptp(symbols.real) + np.ptp(symbols.imag)
    snapped = _snapped(symbols.real, scale) + 1j * _snapped(symbols.imag, scale)
    points, numbers, counts = np.unique(snapped, return_inverse=True, return_counts=True)
    if len(points) & (len(points) - 1) or not 2 <= len(points) <= _MOST_POINTS:
        rarest = int(np.argmax(numbers == counts.argmin()))
        raise InputError(
            f"x takes {len(points)} value(s), such as {values[rarest, 0]:g} at row {rarest}, "
            "counted from 0; bits must be 0 or 1, or +1 or -1, and a constellation must show all "
            "its 2^m points"
        )
    order = _by_label(points)
    labels = np.argsort(order)[numbers]
    powers = np.arange(len(points).bit_length() - 1)[::-1]
    return Labelling((labels[:, None] >> powers & 1).astype(np.int8), points[order])


def _snapped(values: np.ndarray, scale: float) -> np.ndarray:
    levels = np.unique(values)
    firsts = levels[np.concatenate([[True], np.diff(levels) > _ROUNDING * scale])]
    return firsts[np.searchsorted(firsts, values, side="right") - 1]


def _by_label(points: np.ndarray) -> np.ndarray:
    """The points' indices in the order of their labels."""
    columns, rows = np.unique(points.real), np.unique(points.imag)
    if len(columns) * len(rows) == len(points):  # they are sorted by column, then by row
        return (_on_a_line(columns)[:, None] * len(rows) + _on_a_line(rows)).ravel()
    if np.ptp(np.abs(points)) < 1e-2 * np.abs(points).max():
        around = np.argsort((np.angle(points) + 1e-2) % (2 * np.pi))
        return around[_gray_places(len(points))]
    return _by_halves(points - points.mean())


def _gray_places(count: int) -> np.ndarray:
    places = np.arange(count)
    return np.argsort(places ^ (places >> 1))


def _on_a_line(levels: np.ndarray) -> np.ndarray:
    is_bpsk = len(levels) == 2 and levels[0] < 0 < levels[1]
    return np.array([1, 0]) if is_bpsk else _gray_places(len(levels))


def _by_halves(points: np.ndarray) -> np.ndarray:
    """Cut across the longer side and mirror one half, so that neighbours share the later bits."""
    if len(points) == 1:
        return np.zeros(1, int)
    if np.ptp(points.imag) > np.ptp(points.real) * (1 + _ROUNDING):
        points = points.imag + 1j * points.real
    low, high = np.split(np.lexsort((points.imag, points.real)), 2)
    mirrored = -points[high].conj()
    return np.concatenate([low[_by_halves(points[low])], high[_by_halves(mirrored)]])
