"""Received samples as a signal that can be read at any time."""

from functools import cached_property, lru_cache
from operator import methodcaller

import numpy as np
from scipy.special import i0

from neuralpolar.backends.kernels import LANES, standalone
from neuralpolar.readers.arrays import Array

_FRACTIONS = 1024
# A larger sample counts as missing, since the filters work in float32.
_LARGEST = np.float64(1e36)
_BUFFER = 2**20
_BLOCKS = 4096
_MOST_SAMPLES = 2**19
# Where the gain steps, and the factor that levels each stretch between those.
Steps = tuple[np.ndarray, np.ndarray]


class Series:
    """Samples as complex columns. A real last axis of two is I and Q. Outside, it is silent.

    Attributes:
        offset: What is taken from each column: its mean.
        shift: The carrier that is mixed down, in cycles a sample. Real samples so become complex.
    """

    def __init__(self, array: Array, shift: float = 0.0, steps: Steps | None = None) -> None:
        self.array, self.shift, self.steps, is_real = array, shift, steps, array.dtype.kind != "c"
        self.is_paired = is_real and array.shape[1:] in ((2,), (2, 2))
        self.is_complex = self.is_paired or not is_real or bool(shift)
        self.columns = int(np.prod(array.shape[1:])) // (1 + self.is_paired)
        self.offset = np.zeros(self.columns, complex)
        self._first, self._rows = 0, np.zeros((0, self.columns))
        # A recorder's offset would otherwise become a tone, or step too.
        self._bias = Series(array).bias() if shift or steps else 0

    @classmethod
    def of(cls, samples: np.ndarray) -> "Series":
        return cls(Array.of(samples))

    def in_pairs(self) -> "Series | None":
        """Four real columns as I and Q of two complex ones. None for any other shape."""
        if self.array.shape[1:] != (4,) or self.array.dtype.kind == "c":
            return None
        return Series(self.array.mapped(methodcaller("reshape", -1, 2, 2)), self.shift)

    def __len__(self) -> int:
        return len(self.array)

    def raw(self, start: int, stop: int) -> np.ndarray:
        """The rows in that range which exist. It reads ahead, since some files seek back slowly."""
        start, stop = (min(max(0, int(end)), len(self)) for end in (start, max(start, stop)))
        if start < stop and not self._first <= start < stop <= self._first + len(self._rows):
            self._first = max(0, start - _BUFFER // 4)
            rows = self.array.read(self._first, min(len(self), stop + _BUFFER))
            rows = rows @ np.array([1, 1j]) if self.is_paired else rows
            rows = np.where(np.abs(rows) < _LARGEST, rows, np.nan).reshape(len(rows), -1)
            rows, times = rows - self._bias, self._first + np.arange(len(rows))
            if self.steps:
                rows = rows * self.steps[1][np.searchsorted(self.steps[0], times, "right"), None]
            if self.shift:
                rows = rows * np.exp(-2j * np.pi * (self.shift * times % 1))[:, None]
            self._rows = rows
        rows = self._rows[start - self._first : stop - self._first]
        return np.where(np.isfinite(rows), rows, self.offset)

    def bias(self) -> np.ndarray:
        """The recorder's own offset. Unlike the mean, it ignores runs of one symbol."""
        pieces = np.array_split(rows := self.raw(0, _BUFFER), max(1, min(256, len(rows) // 128)))
        means = np.array([piece.mean(0) for piece in pieces])
        return np.median(means.real, 0) + (1j * np.median(means.imag, 0) if self.is_complex else 0)

    def excerpt(self, count: int = _MOST_SAMPLES) -> np.ndarray:
        """Up to `count` rows from the start of the signal's `span`."""
        return self.raw(self.span[0], min(self.span[1], self.span[0] + count))

    def centre(self) -> None:
        """Take the offset from the signal. Spikes do not count."""
        if len(rows := self.excerpt(_BUFFER)):
            distances = np.abs(rows - rows.mean(0)).max(1)
            self.offset = rows[distances <= 4 * np.quantile(distances, 0.9)].mean(0)

    def at(self, times: np.ndarray, spacing: float) -> np.ndarray:
        """``[*times.shape, columns]``, without what samples `spacing` apart could not hold."""
        margin = 32 * max(1, spacing)  # beyond the reach of the taps
        flat = np.clip(times.ravel(), -margin, len(self) + margin)
        signal, table, start = self.piece(flat, spacing)
        samples = standalone.tracking.interpolate(signal, flat - start, table)
        return samples.reshape(*times.shape, -1)

    def piece(
        self, times: np.ndarray, spacing: float, mixing: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The signal and the table with which kernels read those times, and the signal's start."""
        table = _table(max(1.0, round(float(spacing), 1)))
        start, stop = int(times.min()) - table.shape[1], int(times.max()) + table.shape[1]
        signal = np.zeros((self.columns, 2, stop - start), np.float32)
        rows = self.raw(start, stop) - self.offset
        rows = (rows if mixing is None else rows @ mixing).T
        recorded = signal[:, :, max(0, -start) :][:, :, : rows.shape[1]]
        recorded[:, 0], recorded[:, 1] = rows.real, rows.imag
        return signal, table, start

    @cached_property
    def span(self) -> tuple[int, int]:
        """The samples between the idle ends."""
        return self.active(0.4)

    def active(self, share: float) -> tuple[int, int]:
        """The span outside which the power stays below that share of its highest."""
        size = max(256, len(self) // _BLOCKS)
        starts = range(0, len(self) - size + 1, size)
        powers = np.array([self.raw(start, start + size).var(0).sum() for start in starts])
        if len(powers) < 12:
            return 0, len(self)
        steady = np.median(np.lib.stride_tricks.sliding_window_view(powers, 5), axis=1)
        strong = np.flatnonzero(steady >= share * np.sort(steady)[-min(4, len(steady))])
        end = (strong[-1] + 4) * size if strong[-1] < len(steady) - 1 else len(self)
        return int(strong[0] + 2) * size * bool(strong[0]), int(end)


@lru_cache(maxsize=48)
def _table(stretch: float) -> np.ndarray:
    """A windowed sinc for each fraction of a sample. Unstretched, it gives whole times exactly."""
    half = int(np.ceil(12 * stretch))
    t = (np.arange(1 - half, half + 1) - np.linspace(0, 1, _FRACTIONS + 1)[:, None]) / stretch
    window = i0(7 * np.sqrt((1 - (t / 12) ** 2).clip(min=0))) / i0(7)
    spare = -half % (LANES // 2)
    return np.pad(np.sinc(t) * window / stretch, ((0, 0), (spare, spare))).astype(np.float32)
