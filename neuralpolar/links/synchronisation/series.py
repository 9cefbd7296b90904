"""Received samples as a signal that can be read at any time."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import welch
from scipy.special import i0

from neuralpolar.backends.kernels import LANES, standalone
from neuralpolar.readers.arrays import Array

_FRACTIONS = 1024
# A larger sample counts as missing, since the filters work in float32.
_LARGEST = np.float64(1e36)
_BUFFER = 2**20
_BLOCKS = 4096
_MOST_SAMPLES = 2**19


class Series:
    """Samples as complex columns. Two real columns are I and Q. Beyond its ends it is silent.

    Attributes:
        offset: What is taken from each column: its mean.
        shift: The carrier that is mixed down, in cycles a sample. Real samples so become complex.
        steps: Where the gain steps, and the factor that levels each stretch between those.
    """

    def __init__(
        self, array: Array, shift: float = 0.0, steps: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.shift, self.steps, self._bias = shift, steps, np.zeros(1)
        self.array, is_real = array, array.dtype.kind != "c"
        self.is_paired = is_real and array.shape[1:] == (2,)
        self.is_complex = self.is_paired or not is_real or bool(shift)
        self.columns = 1 if self.is_paired else int(np.prod(array.shape[1:]))
        self.offset = np.zeros(self.columns, complex)
        self._first, self._rows = 0, np.zeros((0, self.columns))
        if shift or steps:  # a recorder's offset would otherwise become a tone, or step too
            self._bias = Series(array).bias()

    @classmethod
    def of(cls, samples: np.ndarray) -> "Series":
        return cls(Array.of(samples))

    def __len__(self) -> int:
        return len(self.array)

    def raw(self, start: int, stop: int) -> np.ndarray:
        """The rows in that range which exist. It reads ahead, since some files seek back slowly."""
        start, stop = (min(max(0, int(end)), len(self)) for end in (start, max(start, stop)))
        if start < stop and not self._first <= start < stop <= self._first + len(self._rows):
            self._first = max(0, start - _BUFFER // 4)
            rows = self.array.read(self._first, min(len(self), stop + _BUFFER))
            rows = rows @ np.array([1, 1j]) if self.is_paired else rows
            self._rows = np.where(np.abs(rows) < _LARGEST, rows, np.nan).reshape(len(rows), -1)
            self._rows = self._conditioned(self._rows, self._first + np.arange(len(rows)))
        rows = self._rows[start - self._first : stop - self._first]
        return np.where(np.isfinite(rows), rows, self.offset)

    def _conditioned(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        rows = rows - self._bias if self.shift or self.steps else rows
        if self.steps:
            rows = rows * self.steps[1][np.searchsorted(self.steps[0], times, "right"), None]
        if self.shift:
            rows = rows * np.exp(-2j * np.pi * (self.shift * times % 1))[:, None]
        return rows

    def bias(self) -> np.ndarray:
        """The recorder's own offset. Unlike the mean, it ignores runs of one symbol."""
        pieces = np.array_split(rows := self.raw(0, _BUFFER), max(1, min(256, len(rows) // 128)))
        means = np.array([piece.mean(0) for piece in pieces])
        return np.median(means.real, 0) + (1j * np.median(means.imag, 0) if self.is_complex else 0)

    def centre(self, start: float, stop: float) -> None:
        """Take the offset from this stretch. Spikes do not count."""
        if len(rows := self.raw(int(start), int(min(stop, start + _BUFFER)))):
            distances = np.abs(rows - rows.mean(0)).max(1)
            self.offset = rows[distances <= 4 * np.quantile(distances, 0.9)].mean(0)

    def at(self, times: np.ndarray, spacing: float) -> np.ndarray:
        """``[*times.shape, columns]``, without what samples `spacing` apart could not hold."""

        margin = _table(_stretch(spacing)).shape[1]
        flat = np.clip(times.ravel(), -margin, len(self) + margin)
        signal, table, start = self.piece(flat.min(), flat.max(), spacing)
        samples = standalone.tracking.interpolate(signal, flat - start, table)
        return samples.reshape(*times.shape, -1)

    def piece(
        self, first: float, last: float, spacing: float, mixing: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The signal and the table with which kernels read those times, and the signal's start."""
        table = _table(_stretch(spacing))
        start, stop = int(first) - table.shape[1], int(last) + table.shape[1]
        signal = np.zeros((self.columns, 2, stop - start), np.float32)
        rows = self.raw(start, stop) - self.offset
        rows = (rows if mixing is None else rows @ mixing).T
        recorded = signal[:, :, max(0, -start) :][:, :, : rows.shape[1]]
        recorded[:, 0], recorded[:, 1] = rows.real, rows.imag
        return signal, table, start

    def active(self, share: float = 0.4) -> tuple[int, int]:
        """The span outside which the power stays below that share of its highest."""
        size = max(256, len(self) // _BLOCKS)
        starts = range(0, len(self) - size + 1, size)
        powers = np.array([self.raw(start, start + size).var(0).sum() for start in starts])
        if len(powers) < 12:
            return 0, len(self)
        steady = np.median(np.lib.stride_tricks.sliding_window_view(powers, 5), axis=1)
        strong = np.flatnonzero(steady >= share * np.sort(steady)[-min(4, len(steady))])
        end = (strong[-1] + 4) * size if strong[-1] < len(steady) - 1 else len(self)
        return (strong[0] + 2) * size * bool(strong[0]), end


def _stretch(spacing: float) -> float:
    return max(1.0, round(float(spacing), 1))


@lru_cache(maxsize=48)
def _table(stretch: float) -> np.ndarray:
    """A windowed sinc for each fraction of a sample. Unstretched, it gives whole times exactly."""
    half = int(np.ceil(12 * stretch))
    t = (np.arange(1 - half, half + 1) - np.linspace(0, 1, _FRACTIONS + 1)[:, None]) / stretch
    window = i0(7 * np.sqrt((1 - (t / 12) ** 2).clip(min=0))) / i0(7)
    spare = -half % (LANES // 2)
    return np.pad(np.sinc(t) * window / stretch, ((0, 0), (spare, spare))).astype(np.float32)


def occupied_band(series: Series) -> tuple[float, float] | None:
    """The centre and the width, in cycles a sample, of a band that stands above the rest."""
    onset, end = series.active()
    rows = series.raw(onset, min(end, onset + _MOST_SAMPLES))[:, 0]
    if len(rows) < 2048:
        return None
    size = min(8192, 1 << (len(rows) // 64).bit_length() - 1)
    spectrum = welch(rows / (np.abs(rows).max() + 1e-300), nperseg=size, return_onesided=False)[1]
    spectrum = median_filter(spectrum, max(3, size // 512 | 1), mode="wrap")  # without spurs
    spectrum = spectrum if series.is_complex else spectrum[: size // 2 + 1]
    floor = np.quantile(spectrum, 0.1)
    excess = spectrum - floor
    level = (excess**2).sum() / (excess.sum() + 1e-300)
    if not level > 0.7 * floor:
        return None
    bins = np.flatnonzero(excess > level / 4)
    if series.is_complex:  # the band may wrap around
        bins = np.roll(bins, -1 - np.diff(bins, append=bins[0] + size).argmax())
        bins = bins[0] + (bins - bins[0]) % size
    low, high = np.quantile(bins, [0.02, 0.98]) / size
    return float(((low + high) / 2 + 0.5) % 1 - 0.5), float(high - low + 1 / size)
