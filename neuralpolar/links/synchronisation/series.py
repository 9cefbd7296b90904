"""Received samples as a signal that can be read at any time, and what they show without x."""

from functools import cached_property, lru_cache
from itertools import pairwise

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
# A step in the log of the power must be this large, and this many standard errors.
_LEAST_STEP, _SURE, _MOST_STEPS = 0.15, 7.0, 64
_BLOCK_SYMBOLS = 32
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


def occupied_band(series: Series) -> tuple[float, float] | None:
    """The centre and the width, in cycles a sample, of a band that stands above the rest."""
    if len(rows := series.excerpt()[:, 0]) < 2048:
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


def gain_steps(series: Series, period: float, start: int, stop: int) -> Steps:
    """The steps of the power between those samples.

    A stretch that does not look like the rest is a dropout, a burst of noise or idle fill. It tells
    nothing of the gain, and takes the factor of the one before.
    """
    size = round(_BLOCK_SYMBOLS * period)
    starts = np.arange(max(0, start), min(stop, len(series)) - size, size)
    if len(starts) < 32:
        return np.zeros(0, int), np.ones(1)
    pieces, bias = [], series.bias()
    for group in np.array_split(starts, -(-len(starts) * size // 2**20)):
        rows = (series.raw(group[0], group[-1] + size) - bias)[:, 0].reshape(-1, size)
        powers = np.abs(rows) ** 2
        alike = (rows[:, 1:] * rows[:, :-1].conj()).mean(1)
        pieces.append(np.stack([powers.mean(1), (powers**2).mean(1), alike, rows.mean(1)], 1))
    moments = np.concatenate(pieces)
    logs = np.log(moments[:, 0].real + 1e-6 * moments[:, 0].real.mean() + 1e-300)
    edges = _changes(logs, np.median(np.abs(np.diff(logs))) / 0.954 + 1e-3)
    means = np.array([stretch.mean(0) for stretch in np.split(moments, edges)])
    powers = means[:, 0].real + 1e-150
    kurtosis = means[:, 1].real / powers**2 / (3 - series.is_complex) - 1
    looks = np.stack([kurtosis, np.abs(means[:, 2]) / powers], 1)
    counts = np.diff([0, *edges, len(logs)])
    usual = int((counts * (np.abs(means[:, 3]) ** 2 < powers / 2)).argmax())
    is_signal = np.linalg.norm(looks - looks[usual], axis=1) < np.linalg.norm(looks, axis=1)
    is_signal &= np.abs(looks - looks[usual]).max(1) < 0.08 + 3 / np.sqrt(_BLOCK_SYMBOLS * counts)
    is_signal[usual], numbers = True, np.arange(len(powers))
    taken = np.maximum.accumulate(np.where(is_signal, numbers, is_signal.argmax()))
    factors = np.sqrt(powers[usual] / powers[taken])
    places = []
    for near, (before, after) in zip(starts[edges], pairwise(powers), strict=True):
        around = (np.abs(series.raw(near - 3 * size, near + 3 * size) - bias) ** 2)[:, 0]
        odds = np.log(after / before) + around * (1 / after - 1 / before)
        places.append(near - 3 * size + np.r_[0, odds.cumsum()].argmax())  # the likeliest sample
    return np.maximum.accumulate(np.array(places, int)), factors


def _changes(values: np.ndarray, spread: float) -> list[int]:
    """Binary segmentation, within windows so that a short stretch shows too."""
    edges, waiting = list[int](), [(0, len(values))]
    while waiting and len(edges) < _MOST_STEPS:
        low, high = waiting.pop()
        sums, best = np.r_[0, values[low:high].cumsum()], (_SURE, 0)
        places = np.arange(4, high - low - 3)
        for reach in (8, 32, 128)[: 3 * bool(len(places))]:
            before, after = np.minimum(places, reach), np.minimum(high - low - places, reach)
            steps = (sums[places + after] - sums[places]) / after
            steps = np.abs(steps - (sums[places] - sums[places - before]) / before)
            scores = steps * (steps > _LEAST_STEP) / (spread * np.sqrt(1 / before + 1 / after))
            best = max(best, (float(scores.max()), low + int(places[scores.argmax()])))
        if best[1]:
            edges.append(best[1])
            waiting += [(low, best[1]), (best[1], high)]
    return sorted(edges)
