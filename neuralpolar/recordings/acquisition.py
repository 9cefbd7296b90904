"""Finding known symbols in a recording, whatever its samples per symbol and its carrier."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, ifft, next_fast_len, rfft
from scipy.ndimage import median_filter, uniform_filter1d

from neuralpolar.recordings.front_end import BLOCK, Lock
from neuralpolar.recordings.series import Series

STRETCH = 1024
MOST_SAMPLES = 64
# A score is chi-squared if nothing matches. This much comes by chance once in 1e12 tries.
_SURE = 50.0
_MOST_COLUMNS = 4


@dataclass(frozen=True)
class Hit:
    """A match between a column of the samples and one of a template."""

    score: float
    lock: Lock
    column: int
    source: int
    is_mirrored: bool


class Template:
    """Known symbols ``[symbols, sources]``, which are NaN where they are not known.

    The products of neighbours are matched too. A carrier turns them all by the same angle. So
    are the conjugates, since a receiver may swap I and Q.
    """

    def __init__(self, known: np.ndarray, first: int = 0, longest: int = 4 * STRETCH) -> None:
        values = np.nan_to_num(known[:, :_MOST_COLUMNS]).astype(np.complex64)
        self.first, self.sources = first, values.shape[1]
        self.values = np.hstack([values, values.conj()]) if values.imag.any() else values
        self.size = next_fast_len(len(known) + longest)
        features = [self.values, _products(self.values)]
        self._spectra = [fft(own.T, self.size) for own in features]
        self._energies = [np.cumsum(np.abs(own) ** 2, 0, float).T for own in features]

    def find(self, series: Series, start: float, period: float, count: int = STRETCH) -> Hit | None:
        """Where the `count` symbols from the time `start` on lie in the template, if they do."""
        count = min(count, int((len(series) - start) / period))
        if count < 64:
            return None
        within = np.arange(1 + (period != 1)) / 2
        times = int(start) + period * (np.arange(count) + within[:, None])
        stretches = series.at(times, period / 1.5)[..., :_MOST_COLUMNS]
        lags, best = np.arange(1 - count, len(self.values)), (_SURE, -1, 0, 0, 0)
        for kind in range(1 + series.is_complex):
            sums = np.pad(self._energies[kind], ((0, 0), (count, count - 1)), "edge")
            sums[:, :count] = 0
            energies = sums[:, count:] - sums[:, :-count]
            weights = (1 / np.maximum(energies, energies.max() / 4 + 1e-30)).astype(np.float32)
            for phase, column in np.ndindex(len(within), stretches.shape[2]):
                own = _tamed(stretches[phase, :, column])
                spectrum = fft(_tamed(_products(own)) if kind else own, self.size).conj()
                matches = np.roll(ifft(self._spectra[kind] * spectrum), count - 1, 1)[
                    :, : len(lags)
                ]
                scores = (matches.real**2 + matches.imag**2) * weights
                source, place = np.unravel_index(scores.argmax(), scores.shape)
                best = max(
                    best,
                    (float(scores[source, place]), phase, column, int(source), int(lags[place])),
                )
        score, phase, column, own_source, lag = best
        if phase < 0:
            return None
        inside = np.arange(max(0, -lag), min(count, len(self.values) - lag))
        heard = (
            _tamed(stretches[phase, :, column])[inside]
            * self.values[inside + lag, own_source].conj()
        )
        frequency = _frequency(heard) if series.is_complex else 0.0
        # The lock goes where the match is best, since a stretch may begin before the signal does.
        size = min(BLOCK, len(heard))
        totals = np.cumsum(np.r_[0, heard * np.exp(-1j * frequency * inside)])
        at = int(inside[np.abs(totals[size:] - totals[:-size]).argmax()])
        lock = Lock(int(self.first + lag + at), float(times[phase, at]), period, 0, frequency)
        return Hit(score, lock, column, own_source % self.sources, own_source >= self.sources)


def search(
    series: Series, known: np.ndarray, period: float | None, is_thorough: bool = True
) -> Hit | None:
    """Try ever more periods, places and lengths until the known symbols are found."""
    template, (onset, end) = Template(known), series.active()
    series.centre(onset, end)
    places = [onset, *(onset + (end - onset) * _spread_out(12 if is_thorough else 2))]
    likely = [period] if period else likely_periods(series, onset, end, (end - onset) / len(known))
    rounds = [(likely, places, STRETCH), (likely, places[:4], 4 * STRETCH)]
    if not period and is_thorough:
        rounds.append((_periods_by_bandwidth(series, onset, end), places[:2], BLOCK))
    for periods, starts, count in rounds:
        for start in starts:
            if hit := _best(template.find(series, start, own, count) for own in periods):
                return hit if period else _polished(template, series, hit, start, count)
    return None


def likely_periods(series: Series, onset: int, end: int, *guesses: float) -> list[float]:
    """Those of the lines in the spectrum of the power, the whole numbers, and `guesses`."""
    rows, found = series.raw(onset, min(end, onset + 2**19)) - series.offset, []
    for signal in (rows, np.diff(rows, axis=0)) if len(rows) > 1024 else ():
        power = _tamed((np.abs(signal) ** 2).sum(1))
        spectrum = np.abs(rfft(power * np.hanning(len(power)), size := 2 * len(power))) ** 2
        floor = median_filter(uniform_filter1d(spectrum, 64)[::64], 9).repeat(64)
        lines = spectrum / (floor[: len(spectrum)] + 1e-30)
        lines[: size // MOST_SAMPLES] = 0
        for _ in range(3):
            if lines[top := int(lines.argmax())] > 20:
                found += [size / top, size / (size - top)]  # under two samples the line folds back
                lines[max(0, top - 32) : top + 32] = 0
    found += [*range(1, 17), 20, 24, 32, *guesses, *map(round, guesses)]
    usable = (
        1.0 if abs(own - 1) < 0.02 else float(own) for own in found if 1 <= own <= MOST_SAMPLES
    )
    return list({round(2e4 * np.log(own)): own for own in usable}.values())


def _periods_by_bandwidth(series: Series, onset: int, end: int) -> list[float]:
    """A signal without excess bandwidth has no line, so every period near its width is tried."""
    rows = series.raw(onset, min(end, onset + 2**17))[:, 0] - series.offset[0]
    spectrum = (np.abs(fft(rows[: len(rows) // 256 * 256].reshape(-1, 256))) ** 2).sum(0)
    signal = (spectrum - np.quantile(spectrum, 0.1)).clip(min=0) + 1e-3 * spectrum.mean() + 1e-100
    guess = 256 * (signal**2).sum() / signal.sum() ** 2
    low, high = max(1.02, guess / 2.5), min(MOST_SAMPLES, 1.4 * guess)
    return np.exp(np.arange(np.log(low), np.log(high), 0.6 / BLOCK)).tolist()


def _polished(template: Template, series: Series, hit: Hit, start: float, count: int) -> Hit:
    """With the period at which a full stretch matches best."""
    if (period := hit.lock.period) == 1:
        return hit
    steps = np.arange(-1.5 / min(count, STRETCH), 1.51 / min(count, STRETCH), 0.25 / STRETCH)
    trials = (
        template.find(series, start, period * (1 + own), max(count, STRETCH)) for own in steps
    )
    return _best([hit, *trials]) or hit


def _best(hits: Iterable[Hit | None]) -> Hit | None:
    return max(filter(None, hits), key=lambda hit: hit.score, default=None)


def _spread_out(count: int) -> np.ndarray:
    """Shares of a span, of which the first few already cover it well."""
    return np.arange(1, count + 1) * 0.381966 % 1


def _products(values: np.ndarray) -> np.ndarray:
    return values * np.roll(values, 1, 0).conj()


def _tamed(values: np.ndarray) -> np.ndarray:
    """At zero mean and unit power, with spikes cut down."""
    values = values - values.mean()
    sizes = np.abs(values)
    values = values / np.maximum(1, sizes / (2.5 * np.quantile(sizes, 0.8) + 1e-30))
    return (values - values.mean()) / (values.std() + 1e-30)


def _frequency(heard: np.ndarray) -> float:
    spectrum = np.abs(fft(heard, size := 16 * next_fast_len(len(heard))))
    return float(2 * np.pi * np.fft.fftfreq(size)[spectrum.argmax()])


def stretches(series: Series, period: float, count: int) -> Iterator[float]:
    """Starts from which stretches of `count` symbols overlap by a quarter, and cover the series."""
    return iter(np.arange(0, len(series), 0.75 * count * period).tolist())
