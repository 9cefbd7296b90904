"""Why a single carrier's recording fails, as far as measurements on it can tell."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import correlate

from neuralpolar.channels.sources import PARTS
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.constellations import Labelling
from neuralpolar.links.synchronisation import acquisition
from neuralpolar.links.synchronisation.acquisition import STRETCH, Fits, Hit, Template, tamed
from neuralpolar.links.synchronisation.aligner import Aligner
from neuralpolar.links.synchronisation.front_end import Lock
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.training.link import RefusedRecordingError

_PLACES, _MOST_SYMBOLS, _LONGEST_RESPONSE = 32, 2**17, 64
_MOST_SAMPLES, _LAGS = 2**19, 1024
# Less than this share of a part that follows x is no measure of the link.
_LEAST_HEARD, _WEAK = 0.3, 100


class Diagnosis:
    """Measures where along y the symbols of x are found, and in which form."""

    def __init__(self, aligner: Aligner) -> None:
        self.sent, self.series, self.hints = aligner.labelling, aligner.series, aligner.hints
        self.hit = aligner.location.hit if aligner.location else None
        self.known = self.sent.sources(self.sent.labels[:_MOST_SYMBOLS])
        # `symbols=` counts rows of x, of which a symbol takes several if they are bits or a pair.
        rows = round(len(aligner.sent.labels) / len(self.sent.labels))
        self.rows_in_a_symbol = rows * (1 + aligner.sent.alternates) * aligner.sent.oversampling
        self.guess = self.hints.samples_per_symbol or len(self.series) / len(self.sent.labels)

    def check(self, aligned: Aligned) -> None:
        """Refuse an alignment that has lost a part, or that is poor for a cause that is found."""
        front, numbers = aligned.front_end, aligned.numbers
        is_data = ~aligned.pattern.is_pilot(numbers)
        parts = (aligned.is_heard[is_data & aligned.pattern.is_in(part, numbers)] for part in PARTS)
        is_lost = any(len(heard) > STRETCH and heard.mean() < _LEAST_HEARD for heard in parts)
        is_rough = front and (front.noise.min() > 1 or front.phase_variance > 0.01)
        is_poor = is_rough or (not front and self.hit and not aligned.are_pairs)
        if is_lost or (is_poor and self.misreading):
            raise self.refusal(self.course)
        if _are_interleaved(aligned):
            raise self.refusal(
                "x and y hold I and Q in turn, which the link mixes; give them as complex numbers "
                "or as two columns. For bare samples, set dtype and x_dtype, such as complex64"
            )

    def refusal(self, otherwise: str) -> RefusedRecordingError:
        draw = self.draw if len(self.series) >= STRETCH else None
        return RefusedRecordingError(self.misreading or otherwise, draw)

    @cached_property
    def misreading(self) -> str | None:
        """A form of the link that the front end does not take, if y shows one."""
        if (hit := self._in_turns()) and hit.score > 2 * (self.hit.score if self.hit else _WEAK):
            return (
                "x does not match y, but how y's phase turns from symbol to symbol, at "
                f"{hit.lock.period:.4g} samples a symbol. So the link is differential, or it has "
                "frequency modulation such as FSK or GMSK. Give x as the points that were sent, or "
                "y as that turn"
            )
        powers = self.response[1]
        excess = uniform_filter1d(powers, 16) > 5 * np.median(powers)
        span, sent = int(excess.sum()) - 16, tamed(self.known[: 4 * _LAGS, 0])
        is_white = np.abs(correlate(sent, sent)[len(sent) :][:_LAGS]).max(initial=0) < len(sent) / 8
        if span > _LONGEST_RESPONSE and is_white and not self.hints.bursts:
            return (
                f"the link's response is {span} symbols long, as from dispersion or far echoes, "
                f"and the equaliser takes {_LONGEST_RESPONSE}; undo the dispersion in y first"
            )
        return None

    @cached_property
    def course(self) -> str:
        """Where along the recording x is found, and what that leaves as the cause."""
        if not (fits := [(start, hit) for start, hit in self.fits if hit]):
            return "x is found in no stretch of y"
        numbers, turns = zip(*((hit.lock.k, hit.lock.frequency) for _, hit in fits), strict=True)
        rows = self.rows_in_a_symbol
        if max(numbers) + 2 * STRETCH < 0.9 * len(self.known):
            return (
                f"x is found in y up to about row {(max(numbers) + STRETCH) * rows} and sample "
                f"{fits[-1][0]:.0f}, and not beyond; end it with symbols={max(numbers) * rows}"
            )
        lags = [replace(hit.lock).move(0).time / fits[0][1].lock.period for _, hit in fits]
        if jumps := np.sum(np.abs(np.diff(lags) - np.median(np.diff(lags))) > 2):
            return f"x is found all along y, but samples are lost in {jumps} places or more"
        if (steps := np.abs(np.diff(turns, append=turns[-1]))).max() > 0.005 + 9 * np.median(steps):
            last = numbers[steps.argmax()] * rows
            return f"the carrier jumps; end x before that with symbols={last}"
        mixing = ", or the mixing of the columns turns too fast" * (self.series.columns > 1)
        remedy = "set phase_noise" if self.series.is_complex else "give I and Q as complex numbers"
        return (
            "x is found all along y at a steady delay, but only a new phase restores the fit. The "
            f"phase is too unsteady for this noise and constellation{mixing}; {remedy}"
        )

    @cached_property
    def fits(self) -> Fits:
        period, template = self.hit.lock.period if self.hit else self.guess, Template(self.known)
        starts = np.linspace(0, max(0, len(self.series) - STRETCH * period), _PLACES)
        return [(start, template.find(self.series, start, max(1, period))) for start in starts]

    @cached_property
    def response(self) -> tuple[np.ndarray, np.ndarray]:
        """The lags in symbols around the strongest, and the power of y's correlation with x."""
        lock = Lock(self.series, 0, 0, max(1, round(self.guess)))
        hit = self.hit or Hit(0, lock, np.eye(self.series.columns)[0])
        sent = self.known[: _MOST_SYMBOLS // 4, hit.source]
        sent, times = sent.conj() if hit.is_mirrored else sent, np.arange(-_LAGS, len(sent) + _LAGS)

        def powers(period: float) -> np.ndarray:
            heard = self.series.at(hit.lock.time + period * (times - hit.lock.k), period)
            heard = tamed(heard @ hit.beam * np.exp(-1j * hit.lock.frequency * times))
            return np.abs(correlate(heard, sent - sent.mean(), "valid", "fft")) ** 2 + 1e-30

        # A long response misleads the search as to the clock.
        periods = hit.lock.period, round(4 * hit.lock.period) / 4
        return np.arange(-_LAGS, _LAGS + 1), max(map(powers, periods), key=np.sum)

    def _in_turns(self) -> Hit | None:
        """The best match of x, or of its bits in groups, with the turns of y's phase."""
        if not self.series.is_complex or len(self.series) < STRETCH:
            return None
        onset, end = self.series.span
        rows, bits = self.series.raw(onset, onset + _MOST_SAMPLES)[:, 0], self.sent.bits.ravel()
        groups = {self.sent.bits_per_symbol, 1, 2, 3}
        likeliest, hits = acquisition.likely_periods(self.series)[:1], []
        for form in map(Labelling.of_bits(bits[:, None]).grouped, groups):
            known = form.sources(form.labels[: 8 * STRETCH])
            periods = *likeliest, (end - onset) / len(form.labels)
            for lag in {min(max(1, round(period)), len(rows) - 1) for period in periods}:
                turns = Series.of(rows[lag:] * rows[:-lag].conj())
                hits.append(acquisition.search(turns, known, lag, False))
        return acquisition.best_hit(hits)

    def draw(self, title: str, path: Path) -> None:
        from neuralpolar.links.plot import plot_refusal  # Matplotlib loads slowly

        plot_refusal(self.series, self.fits, self.response, title, path)


def _are_interleaved(aligned: Aligned) -> bool:
    """Whether real symbols leak into each other in pairs, with opposite signs, as I and Q do."""
    sent, rows = aligned.sent, aligned.rows("training")[:_MOST_SYMBOLS]
    if aligned.y[0].size > 1 or np.iscomplexobj(aligned.y) or len(rows) < STRETCH:
        return False
    span = slice(rows[0], rows[-1])
    x, y = sent.sources(aligned.labels[span])[:, 0].real, aligned.y[span].ravel()
    y = (y - y.mean()) / (y.std() + 1e-30)
    # Near a quarter turn, the delay that was found is off by one.
    leaks = np.array([np.resize([2, -2], len(x)) * x @ np.roll(y, lag) for lag in range(-2, 3)])
    signs = np.sign(leaks) * (np.abs(leaks) > max(len(x) / 4, 12 * len(x) ** 0.5))
    return bool((signs[2:] * signs[:-2] > 0).any()) and (aligned.regularity.lag or 5) > 4
