"""Finding known OFDM symbols in raw samples: their start, the carrier's offset and the clock."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import fft, ifft, next_fast_len
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks, hilbert, oaconvolve

from neuralpolar.links.ofdm.grid import OFDM, frequencies, heard_gains, lateness, slopes
from neuralpolar.links.synchronisation.acquisition import frequency_of, products, tamed
from neuralpolar.links.synchronisation.series import Series

_TEMPLATES, _SEARCHED = (2**13, 2**15), 2**21
# A peak of this many times the mean comes by chance once in 1e15 tries.
_SURE = 35.0
_MOST_SYMBOLS, _FASTEST_CLOCK = 2048, 3e-4


@dataclass
class Timing:
    """Where the middle of symbol number `k`'s FFT window lies, and how that changes.

    Attributes:
        period: The recorded samples for each one that was sent.
        frequency: The carrier's offset, in radians a recorded sample.
    """

    series: Series
    grid: OFDM
    k: int
    time: float
    period: float
    frequency: float = 0.0
    phase: float = 0.0
    is_mirrored: bool = False

    def move(self, k: int) -> "Timing":
        step = (k - self.k) * self.grid.length * self.period
        self.k, self.time, self.phase = k, self.time + step, self.phase + step * self.frequency
        return self

    def span(self, count: int) -> tuple[int, int]:
        """The symbols, among `count`, that the recording holds."""
        step, half = self.grid.length * self.period, self.grid.fft_size * self.period / 2
        first = self.k + (half - self.time - 2) / step
        last = self.k + (len(self.series) - half - self.time + 2) / step
        return max(0, int(np.ceil(first))), min(count, int(last) + 1)

    def bins(self, first: int, count: int) -> np.ndarray:
        """``[count, carriers]``. A phase ramp, unlike a filter, delays every bin exactly."""
        size = self.grid.fft_size
        numbers = first + np.arange(count)
        ahead = (numbers - self.k) * self.grid.length + lateness(self.grid, numbers)
        middles = self.time + ahead * self.period
        times = middles.round()[:, None] + (np.arange(size) - size // 2) * self.period
        samples = self.series.at(times, self.period)[..., 0]
        samples = samples.conj() if self.is_mirrored else samples
        turned = samples * np.exp(-1j * (self.phase + self.frequency * (times - self.time)))
        late = (middles.round() - middles)[:, None] / (size * self.period)
        ramp = np.exp(-2j * np.pi * late * frequencies(self.grid))
        return fft(turned, norm="ortho")[:, self.grid.carriers] * ramp

    def refined(self, known: np.ndarray, first: int) -> "Timing":
        """A better timing, by ever more of the symbols `known`, from number `first` on."""
        grid, most = self.grid, min(len(known), _MOST_SYMBOLS)
        timing = replace(self).move(min(max(self.k, first), first + len(known) - 1))

        def measured(trial: Timing, count: int) -> np.ndarray:
            start = min(max(first, timing.k - count // 2), first + len(known) - count)
            return heard_gains(trial.bins(start, count), known[start - first :][:count], 0.2)

        for count in dict.fromkeys(min(most, size) for size in (16, 64, 256, 1024, most)):
            late = drift(grid, measured(timing, count))[0]
            # Over a few symbols, echoes that change would pass for a wild clock.
            limit = max(_FASTEST_CLOCK, count * 1e-5)
            ratio = timing.period / self.period * (1 + late / grid.length)
            timing.period = np.clip(ratio, 1 - limit, 1 + limit) * self.period
            timing.tune(measured(timing, count))

        # The window goes to the middle of the places where neighbouring symbols disturb least.
        prefix, errors = min(grid.prefixes), []
        shifts = np.unique(np.r_[np.linspace(-1.2 * prefix - 1, prefix / 4 + 1, 17).round(), 0])
        for shift in shifts:
            shifted = replace(timing, time=timing.time + shift * timing.period)
            gains = measured(shifted, min(most, max(2, 2**14 // len(grid.carriers))))
            alike = np.abs((gains[1:] * gains[:-1].conj()).sum(1)).sum()
            energy = np.sum(np.abs(gains[1:]) ** 2 + np.abs(gains[:-1]) ** 2 + 1e-300)
            errors.append(1 - alike / energy * 2)
        good = shifts[np.array(errors) <= 1.03 * min(errors) + 1e-6]
        return replace(timing, time=timing.time + good[len(good) // 2] * timing.period)

    def tune(self, gains: np.ndarray) -> None:
        """Correct the carrier's offset by how these gains turn from symbol to symbol."""
        if self.series.is_complex:
            self.frequency += drift(self.grid, gains, 0)[1] / (self.grid.length * self.period)


def acquire(
    series: Series, grid: OFDM, known: np.ndarray, period: float, skip: int = 0
) -> Timing | None:
    """Where the rows of x, `known`, lie, going by those from `skip` on. The timing is rough."""
    series.centre()
    if grid.pilots is not None:  # they would match at every period
        known = np.where(np.resize(grid.pilots, known.shape), 0, known)
    counts = (min(len(known) - skip, max(4, math.ceil(size / grid.length))) for size in _TEMPLATES)
    for count in dict.fromkeys(counts):
        spare = len(known) - skip - count
        for first in dict.fromkeys(skip + spare * thirds // 3 for thirds in (0, 1, 3)):
            sent = grid.modulate(known[first : first + count], first)
            if (start := _find(series, sent, period)) is not None:
                prefix = grid.prefixes[first % len(grid.prefixes)] - float(lateness(grid, first))
                middle = start + (prefix + grid.fft_size // 2) * period
                timing = Timing(series, grid, first, middle, period)
                return _with_carrier(timing, _samples(series, start, len(sent), period), sent)
    return None


def _samples(series: Series, start: float, count: int, period: float) -> np.ndarray:
    """Samples at the rate that they were sent at. Real ones lose their negative frequencies."""
    samples = series.at(start + period * np.arange(count), period)[:, 0]
    return samples if series.is_complex else hilbert(samples.real, next_fast_len(count))[:count]


def _find(series: Series, sent: np.ndarray, period: float) -> float | None:
    """Where `sent` starts, mirrored or not. No carrier spoils the products of neighbours."""
    template = tamed(products(sent))
    for start in np.arange(0, len(series), _SEARCHED * period):
        count = int(min(_SEARCHED + len(sent), (len(series) - start) / period))
        heard = products(_samples(series, start, max(count, 2), period))
        sizes = np.abs(heard)
        usual = uniform_filter1d(sizes, len(sent)).max() + 1e-30
        heard = heard / np.maximum(usual, sizes / 4)
        heard = np.pad(heard - uniform_filter1d(heard, 1024), len(sent) // 2)
        energies = uniform_filter1d(np.abs(heard) ** 2, len(sent), origin=-(len(sent) // 2))
        energies, trials = energies[: len(heard) - len(sent) + 1], []
        floor = energies.max() / 1000
        for version in (heard, heard.conj())[: 1 + series.is_complex]:
            scores = np.abs(oaconvolve(version, template[::-1].conj(), "valid")) ** 2
            scores /= np.maximum(energies, floor + 1e-30)
            trials.append(scores / (scores[energies >= floor].mean() + 1e-30))
        scores = max(trials, key=np.max)
        if scores.max() > _SURE:
            at = int(np.argmax(scores > 0.7 * scores.max()))  # a looped x matches several times
            at += int(scores[at : at + 16].argmax())
            return start + (at - len(sent) // 2) * period
    return None


def _with_carrier(timing: Timing, heard: np.ndarray, sent: np.ndarray) -> Timing:
    """Add the carrier's offset, and whether I and Q are swapped, by the samples at a match."""
    series, trials = timing.series, []
    for is_mirrored in (False, True)[: 1 + series.is_complex]:
        matches = (heard.conj() if is_mirrored else heard) * sent.conj()
        frequency = frequency_of(matches)
        strength = abs(matches @ np.exp(-1j * frequency * np.arange(len(matches))))
        trials.append((strength, frequency, is_mirrored))
    _, frequency, timing.is_mirrored = max(trials)
    if not series.is_complex:
        if abs(frequency) * timing.grid.fft_size < 0.3:  # DMT has no carrier
            return timing
        whole = series.raw(0, len(series))[:, 0] - series.offset[0].real
        series = Series.of(hilbert(whole.real, next_fast_len(len(whole)))[: len(whole)])
    return replace(timing, series=series, frequency=frequency / timing.period)


def ramp(grid: OFDM, values: np.ndarray, most: float) -> tuple[float, complex]:
    """The delay of up to `most` samples that explains a value for each carrier best, and their sum
    without it. The phase of that sum holds at the carriers' mean frequency.
    """
    bins, spectrum = frequencies(grid), np.zeros(8 * grid.fft_size, complex)
    spectrum[bins], delays = values, np.fft.fftfreq(len(spectrum), 1 / grid.fft_size)
    delay = delays[np.argmax(np.abs(ifft(spectrum)) * (np.abs(delays) <= most))]
    offsets = slopes(grid) - slopes(grid).mean()
    for _ in range(2 * (most > 0)):  # Newton's steps between the delays that were tried
        turned = values * np.exp(1j * delay * offsets)
        turned *= turned.sum().conj()
        curvature = max(turned.real @ offsets**2, 1e-300)
        delay -= np.clip(turned.imag @ offsets / curvature, -1 / 8, 1 / 8)
    return float(delay), values @ np.exp(1j * delay * offsets)


def drift(grid: OFDM, gains: np.ndarray, most: float = 2) -> tuple[float, float]:
    """The delay, of up to `most` samples, and the phase by which each symbol's gains move on.

    Each is compared with ever later ones on the same carrier, so echoes make no difference.
    """
    late, turn, first, powers = 0.0, 0.0, 0.0, np.mean(np.abs(gains) ** 2, 0)
    gains = gains / np.sqrt(powers + np.median(powers) + 1e-300)
    is_sent = np.abs(gains) > 1e-6
    for lag in (4**i for i in range(6) if 4**i <= max(len(gains) / 2, min(1, len(gains) - 1))):
        pairs = (is_sent[lag:] & is_sent[:-lag]).sum()
        products = (gains[lag:] * gains[:-lag].conj()).sum(0) / max(1, pairs)
        delay, total = ramp(grid, products * np.exp(1j * lag * (late * slopes(grid) - turn)), most)
        first = first or abs(total)
        if lag > 1 and (abs(total) < 0.7 * first or abs(np.angle(total)) > 1):  # the link fades
            break
        late += delay / lag
        turn += (np.angle(total) + delay * slopes(grid).mean()) / lag
    return late, float(turn)


def cyclic_prefix_in(series: Series) -> tuple[int, int] | None:
    """The FFT size and the prefix, if the samples repeat as those of OFDM do."""
    if len(rows := series.excerpt()[:, 0]) < 4096:
        return None
    rows = tamed(rows)
    lags = np.abs(ifft(np.abs(fft(rows, 2 * len(rows))) ** 2)[: min(2**14, len(rows) // 16)])
    excess = (lags - uniform_filter1d(lags, 25))[16:]
    count, strongest = 4 * next_fast_len(len(rows)), 16 + excess.argmax()
    # Pilots repeat too, but after whole symbols, so the shortest lag that fits is taken.
    for size in 16 + find_peaks(np.pad(excess, 1), excess.max() / 4, distance=16)[0][:8] - 1:
        repeats = rows[size:] * rows[:-size].conj()
        spectrum = np.abs(fft(repeats - repeats.mean(), count)) ** 2
        low, high = int(count / (1.6 * size)), int(count / (size + 0.5)) + 1
        line = low + int(spectrum[low:high].argmax())
        is_plain = spectrum[line] > 30 * np.median(spectrum[low // 2 : 2 * high])
        # Only the prefix repeats, so the repetition comes and goes with each symbol.
        is_gated = 0.4 < np.sqrt(spectrum[line]) / (abs(repeats.sum()) + 1e-30) < 1.5
        length = round(count / line)
        if is_plain and is_gated and size < length and strongest % length in (0, size):
            return int(size), length - int(size)
    return None
