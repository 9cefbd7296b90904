"""Finding known symbols in a recording, whatever its samples per symbol and its carrier."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, ifft, next_fast_len, rfft
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import fftconvolve

from neuralpolar.display import progress
from neuralpolar.links.synchronisation.front_end import BLOCK, Lock
from neuralpolar.links.synchronisation.levels import occupied_band
from neuralpolar.links.synchronisation.series import Series

STRETCH = 1024
MOST_SAMPLES = 130
# A score is chi-squared if nothing matches. This much comes by chance once in 1e12 tries.
_SURE = 50.0
# The best of a few hundred scores is about this, if nothing matches.
_BY_CHANCE = 12.0
_MOST_COLUMNS, _MOST_BEAMS = 4, 12


@dataclass(frozen=True)
class Hit:
    """A match between a `beam`, which weighs the samples' columns, and one of a template's."""

    score: float
    lock: Lock
    beam: np.ndarray
    source: int = 0
    is_mirrored: bool = False


# Some places along y, each with the match that starts there if there is one.
Fits = list[tuple[float, Hit | None]]


class Template:
    """Known symbols ``[symbols, sources]``, which are NaN where they are not known.

    The products of neighbours are matched too. A carrier turns them all by the same angle. So
    are the conjugates, since a receiver may swap I and Q.
    """

    def __init__(self, known: np.ndarray) -> None:
        values = np.nan_to_num(known[:, :_MOST_COLUMNS]).astype(np.complex64)
        self.sources = values.shape[1]
        self.values = np.hstack([values, values.conj()]) if values.imag.any() else values
        self._blocks: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def _blocks_for(self, kind: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of overlapping blocks, and the weight of each lag in them."""
        if (kind, count) not in self._blocks:
            features = (products(self.values) if kind else self.values).T
            size = next_fast_len(min(4 * count, features.shape[1] + 2 * count))
            step = size - count + 1
            lags = -(-(features.shape[1] + count - 1) // step) * step
            padded = np.pad(features, ((0, 0), (count - 1, lags - features.shape[1])))
            sums = np.pad(np.cumsum(np.abs(padded) ** 2, 1, float), ((0, 0), (1, 0)))
            energies = sums[:, count:] - sums[:, :-count]
            weights = np.maximum(energies, energies.max() / 4 + 1e-30) ** -0.5
            spectra = fft(sliding_window_view(padded, size, 1)[:, ::step])
            self._blocks[kind, count] = spectra, weights.astype("f4").reshape(len(padded), -1, step)
        return self._blocks[kind, count]

    def find(self, series: Series, start: float, period: float, count: int = STRETCH) -> Hit | None:
        """Where the `count` symbols from the time `start` on lie in the template, if they do."""
        if (count := min(count, int((len(series) - start) / period))) < 64:
            return None
        within = np.arange(1 + (period != 1)) / 2
        times = int(start) + period * (np.arange(count) + within[:, None])
        samples, beams = series.at(times, period / 1.5), np.eye(series.columns)[:, :_MOST_COLUMNS]
        if series.columns > 2:  # among antennas, the strongest directions may be other senders'
            directions = np.linalg.svd(samples[0], full_matrices=False)[2][:_MOST_BEAMS].conj().T
            beams = np.hstack([beams, directions if series.is_complex else directions.real])
        stretches = samples @ beams.astype("F")
        best = _SURE, -1, 0, 0, 0
        for kind in range(1 + series.is_complex):
            spectra, weights = self._blocks_for(kind, count)
            for phase, column in np.ndindex(len(within), stretches.shape[2]):
                stretch = tamed(stretches[phase, :, column])
                feature = tamed(products(stretch)) if kind else stretch
                spectrum = fft(feature, spectra.shape[2]).conj()
                matches = ifft(spectra * spectrum.astype(np.complex64), overwrite_x=True)
                sizes = np.abs(matches[..., : weights.shape[2]]) * weights
                source, place = divmod(int(sizes.argmax()), sizes[0].size)
                lag = place + 1 - count
                best = max(best, (float(sizes.max()) ** 2, phase, column, source, lag))
        score, phase, column, source, lag = best
        if phase < 0:
            return None
        inside = np.arange(max(0, -lag), min(count, len(self.values) - lag))
        sent = self.values[inside + lag, source]
        heard = tamed(stretches[phase, :, column])[inside] * sent.conj()
        frequency = frequency_of(heard) if series.is_complex else 0.0
        # The lock goes where the match is best, since a stretch may begin before the signal does.
        size = min(BLOCK, len(heard))
        totals = np.cumsum(np.r_[0, heard * np.exp(-1j * frequency * inside)])
        at = int(inside[np.abs(totals[size:] - totals[:-size]).argmax()])
        lock = Lock(series, int(lag + at), float(times[phase, at]), period, 0, frequency)
        score *= min(1, STRETCH / count)  # so that hits of any length compare
        return Hit(score, lock, beams[:, column], source % self.sources, source >= self.sources)


def search(
    series: Series, known: np.ndarray, period: float | None, is_thorough: bool
) -> Hit | None:
    """Try ever more periods, places and lengths until the known symbols are found."""
    template, (onset, end) = Template(known), series.span
    series.centre()
    # By the golden ratio, the first few places already cover the span well.
    places = onset + (end - onset) * (np.arange(13 if is_thorough else 3) * 0.381966 % 1)
    guess = (end - onset) / len(known)
    likely = [period] if period else likely_periods(series, guess)
    # Where a line or the lengths show a period, the other whole numbers get fewer tries.
    shown = [period] if period else _usable([*_line_periods(series), 1, guess, round(guess)])
    trials = [(likely if i < 3 else shown, start, STRETCH) for i, start in enumerate(places)]
    for i, start in enumerate(places[:4]):
        trials.append((likely if i < 1 else shown, start, 4 * STRETCH))
    if not period and is_thorough:
        unmarked = _periods_by_bandwidth(series)
        trials.append((unmarked, places[0] + BLOCK * max(unmarked, default=0), BLOCK))
    with progress("looking for x in y") as show:
        done, total = 0, sum(len(periods) for periods, *_ in trials)
        for periods, start, count in trials:
            hits = []
            for trial in periods:
                hits.append(template.find(series, start, trial, count))
                show(done := done + 1, total)
            if hit := best_hit(hits):
                return hit if period else _polished(template, hit, start, count)
    return None


def search_rows(series: Series, sent: np.ndarray, row: int, period: float | None) -> Hit | None:
    """Find real bursts ``[rows, symbols]`` that are too short to show alone, by all at once.

    They are matched with y's changes from symbol to symbol, which lack the tail of a slow pulse
    and a baseline that drifts. A burst may fill as little as a quarter of its `row` of samples.
    """
    sums, (count, size), hits = series.raw(0, row * len(sent))[:, 0].cumsum(), sent.shape, []
    starts, kernel = row * np.arange(count)[:, None], tamed(sent.real)[None, :, ::-1]
    times, periods = np.arange(len(sums)), row / size * np.exp(-np.arange(0, 1.4, 0.3 / size))
    for step in [period] if period else _usable(periods):
        edges = starts + step * np.arange(-1.5, row / step + 1)
        changes = tamed(np.diff(np.interp([edges, edges + step / 2], times, sums), 2))
        energies = fftconvolve(changes**2, np.ones((1, 1, size)), "valid", 2).clip(min=size / 4)
        shares = fftconvolve(changes, kernel, "valid", 2) ** 2 / (size * energies)
        half, best, lag = map(int, np.unravel_index(shares.argmax(), shares.shape))
        lock = Lock(series, best * size, best * row + (lag + half / 2) * step, step)
        hits.append(Hit((size * shares.max((0, 2)) - _BY_CHANCE).sum(), lock, np.ones(1)))
    return best_hit(hit for hit in hits if hit.score > _SURE)


def likely_periods(series: Series, *guesses: float) -> list[float]:
    """The periods of the lines in the power's spectrum, the whole numbers, and `guesses`."""
    whole = *range(1, 17), 20, 24, 32
    return _usable([*_line_periods(series), *whole, *guesses, *map(round, guesses)])


def _line_periods(series: Series) -> list[float]:
    """The periods that spectral lines show. Noise outside a narrow band is filtered off."""
    periods, band = _lines(series.excerpt() - series.offset), occupied_band(series)
    if band and (spacing := int(0.15 / (abs(band[0]) + band[1] / 2))) > 1:
        spacing, (onset, end) = min(spacing, MOST_SAMPLES // 3), series.span
        times = np.arange(onset, min(end, onset + spacing * 2**16), spacing, dtype=float)
        periods += [spacing * period for period in _lines(series.at(times, spacing))]
    return periods


def _lines(rows: np.ndarray) -> list[float]:
    periods = []
    for signal in (rows, np.diff(rows, axis=0)) if len(rows) > 1024 else ():
        power = tamed((np.abs(signal) ** 2).sum(1))
        spectrum = np.abs(rfft(power * np.hanning(len(power)), size := 2 * len(power))) ** 2
        floor = median_filter(uniform_filter1d(spectrum, 64)[::64], 9).repeat(64)
        lines = spectrum / (floor[: len(spectrum)] + 1e-30)
        lines[: size // MOST_SAMPLES] = 0
        for _ in range(3):
            if lines[top := int(lines.argmax())] > 20:
                # Under two samples a symbol, the line folds back.
                periods += [size / top, size / (size - top)]
                lines[max(0, top - 32) : top + 32] = 0
    return periods


def _usable(periods: Iterable[float]) -> list[float]:
    within = (float(period) for period in periods if 1 <= period <= MOST_SAMPLES)
    usable = (1.0 if abs(period - 1) < 0.02 else period for period in within)
    return list({round(2e4 * np.log(period)): period for period in usable}.values())


def _periods_by_bandwidth(series: Series) -> list[float]:
    """Every period near the signal's width, since without excess bandwidth it has no line."""
    rows = series.excerpt(2**17)[:, 0] - series.offset[0]
    size = 256 if len(rows) < 2**17 else 1024
    spectrum = (np.abs(fft(rows[: len(rows) // size * size].reshape(-1, size))) ** 2).sum(0)
    signal = (spectrum - np.quantile(spectrum, 0.1)).clip(min=0) + 1e-3 * spectrum.mean() + 1e-100
    guess = size * (signal**2).sum() / signal.sum() ** 2
    low, high = max(1.02, guess / 2.5), min(MOST_SAMPLES, 1.4 * guess)
    return np.exp(np.arange(np.log(low), np.log(high), 0.6 / BLOCK)).tolist()


def _polished(template: Template, hit: Hit, start: float, count: int) -> Hit:
    """The hit at the period with which a full stretch matches best."""
    if (period := hit.lock.period) == 1:
        return hit
    steps = np.arange(-1.5 / min(count, STRETCH), 1.51 / min(count, STRETCH), 0.25 / STRETCH)
    series, size = hit.lock.series, max(count, STRETCH)
    trials = (template.find(series, start, period * (1 + step), size) for step in steps)
    return best_hit([hit, *trials]) or hit


def best_hit(hits: Iterable[Hit | None]) -> Hit | None:
    return max(filter(None, hits), key=lambda hit: hit.score, default=None)


def products(values: np.ndarray) -> np.ndarray:
    return values * np.roll(values, 1, 0).conj()


def tamed(values: np.ndarray) -> np.ndarray:
    """The values at zero mean and unit power, with spikes cut down."""
    values = values - values.mean()
    sizes = np.abs(values)
    values = values / np.maximum(1, sizes / (2.5 * np.quantile(sizes, 0.8) + 1e-30))
    return (values - values.mean()) / (values.std() + 1e-30)


def frequency_of(heard: np.ndarray) -> float:
    spectrum = np.abs(fft(heard, size := 16 * next_fast_len(len(heard))))
    return float(2 * np.pi * np.fft.fftfreq(size)[spectrum.argmax()])
