"""Received samples as a signal that can be read at any time."""

from functools import lru_cache

import numpy as np

from neuralpolar.readers.arrays import Array

_FRACTIONS = 1024
_BUFFER = 2**20
_BLOCKS = 4096


class Series:
    """Samples as complex columns. Two real columns are I and Q. Beyond its ends it is silent.

    Attributes:
        offset: What is taken from each column: its mean.
    """

    def __init__(self, array: Array) -> None:
        self.array, is_real = array, array.dtype.kind != "c"
        self.is_paired = is_real and array.shape[1:] == (2,)
        self.is_complex = self.is_paired or not is_real
        self.columns = 1 if self.is_paired else int(np.prod(array.shape[1:]))
        self.offset = np.zeros(self.columns, complex)
        self._first, self._rows = 0, np.zeros((0, self.columns))

    def __len__(self) -> int:
        return len(self.array)

    def raw(self, start: int, stop: int) -> np.ndarray:
        """The rows in that range which exist. It reads ahead, since some files seek back slowly."""
        start, stop = np.clip([start, max(start, stop)], 0, len(self)).tolist()
        if start < stop and not self._first <= start < stop <= self._first + len(self._rows):
            self._first = max(0, start - _BUFFER // 4)
            rows = self.array.read(self._first, min(len(self), stop + _BUFFER))
            rows = rows @ np.array([1, 1j]) if self.is_paired else rows
            self._rows = rows.reshape(len(rows), -1)
        rows = (
            self._rows[start - self._first : stop - self._first] if start < stop else self._rows[:0]
        )
        return np.where(np.isfinite(rows), rows, self.offset)

    def centre(self, start: float, stop: float) -> None:
        """Take the offset from this stretch. Spikes do not count."""
        if len(rows := self.raw(int(start), int(min(stop, start + _BUFFER)))):
            distances = np.abs(rows - rows.mean(0)).max(1)
            self.offset = rows[distances <= 4 * np.quantile(distances, 0.9)].mean(0)

    def at(self, times: np.ndarray, spacing: float) -> np.ndarray:
        """``[*times.shape, columns]``, without what samples `spacing` apart could not hold."""
        from neuralpolar.kernels.standalone.tracking import interpolate  # Numba loads slowly

        table = _table(max(1.0, round(spacing, 1)))
        margin = table.shape[1]
        flat = np.clip(times.ravel(), -margin, len(self) + margin)
        start, stop = int(flat.min()) - margin, int(flat.max()) + margin
        piece, rows = np.zeros((stop - start, self.columns), np.complex64), self.raw(start, stop)
        piece[max(0, -start) :][: len(rows)] = rows - self.offset
        return interpolate(piece, flat - start, table).reshape(*times.shape, -1)

    def active(self) -> tuple[int, int]:
        """The span outside which the recording is plainly idle."""
        size = max(256, len(self) // _BLOCKS)
        starts = range(0, len(self) - size + 1, size)
        powers = np.array([self.raw(own, own + size).var(0).sum() for own in starts])
        if len(powers) < 12:
            return 0, len(self)
        steady = np.median(np.lib.stride_tricks.sliding_window_view(powers, 5), axis=1)
        strong = np.flatnonzero(steady >= 0.4 * np.sort(steady)[-min(4, len(steady))])
        is_cut = strong[-1] < len(steady) - 1
        return (strong[0] + 2) * size * bool(strong[0]), (strong[-1] + 4) * size if is_cut else len(
            self
        )


@lru_cache(maxsize=16)
def _table(stretch: float) -> np.ndarray:
    """A windowed sinc for each fraction of a sample. Unstretched, it gives whole times exactly."""
    half = int(np.ceil(12 * stretch))
    t = (np.arange(1 - half, half + 1) - np.linspace(0, 1, _FRACTIONS + 1)[:, None]) / stretch
    window = np.i0(7 * np.sqrt((1 - (t / 12) ** 2).clip(min=0))) / np.i0(7)
    return (np.sinc(t) * window / stretch).astype(np.float32)
