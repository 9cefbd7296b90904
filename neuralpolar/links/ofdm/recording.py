"""An OFDM recording, with one row for each data cell: what was received, and its estimated gain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from neuralpolar.channels.sources import spans
from neuralpolar.checks import Config, InputError, real_number
from neuralpolar.devices import CPU
from neuralpolar.equalisers.receiver import label_shares
from neuralpolar.links.aligned import Aligned, noted
from neuralpolar.links.constellations import Labelling
from neuralpolar.links.ofdm.arrangement import arranged
from neuralpolar.links.ofdm.grid import EMPTY, OFDM, OFDMFrontEnd
from neuralpolar.links.ofdm.pilots import Cells
from neuralpolar.links.ofdm.smoothing import learn_prior, smoothed
from neuralpolar.links.pattern import Pattern
from neuralpolar.links.synchronisation.fitting import Hints
from neuralpolar.links.synchronisation.ofdm_acquisition import Timing, acquire, cyclic_prefix_in
from neuralpolar.links.synchronisation.ofdm_tracking import Bins, Tracked, track, track_packets
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.tensors import TensorLike

_FEWEST_SYMBOLS, _WORST_CLOCK = 3, 6e-4


@dataclass(frozen=True, kw_only=True)
class AlignedOFDM(Aligned):
    """`cells` has the place of each row in the `tracked` symbols, counted row by row.

    `step` is the number of y's values for each OFDM symbol.
    """

    front_end: Any
    tracked: Tracked
    timing: Timing | None
    cells: np.ndarray
    step: float
    has_neighbours_in_time = False

    @property
    def starts(self) -> tuple[np.ndarray, float]:
        symbols = self.cells // len(self.front_end.grid.carriers)
        if self.timing:
            return self.tracked.times[symbols] - self.step / 2, self.step
        return (self.tracked.first + symbols) * self.step, self.step

    @property
    def reading(self) -> Config:
        grid, (count, carriers) = self.front_end.grid, self.tracked.bins.shape
        reading, cells = super().reading, 1 + np.count_nonzero(np.diff(self.cells))
        reading |= {"samples_per_symbol": 1.0, "ofdm_symbols": count, "carriers": carriers}
        reading["pilots"] = 1 - cells / (count * carriers)
        reading["bursts"] = count // self.tracked.packet if self.tracked.packet else None
        reading |= {"bits_per_symbol": len(self.cells) / cells} if self.is_demapped else {}
        if self.timing and count > 1:
            is_steady = ~self.tracked.is_lost[1:] & ~self.tracked.is_lost[:-1]
            tracks = self.tracked.times, self.tracked.phases
            length, turn = (np.diff(track)[is_steady].mean() for track in tracks)
            reading["samples_per_symbol"] = length
            reading["clock_ppm"] = 1e6 * (grid.length * self.front_end.period / length - 1)
            reading["carrier"] = turn / (2 * np.pi) * grid.fft_size / grid.length
        return reading

    def findings(self) -> Iterator[str]:
        reading = self.reading
        grid = f"{reading['ofdm_symbols']} OFDM symbols on {reading['carriers']} carriers"
        yield f"{grid}, with {reading['bits_per_symbol']:.3g} bit(s) a cell"
        if self.is_demapped:
            sizes = ", ".join(map(str, sorted(map(len, self.front_end.loading.alphabets))))
            yield f"its cells differ ({sizes} points), so each bit is demapped on its own"
        notes = {
            "bursts": "{} packets",
            "left_out": "{:.2%} of the cells are left out, where the signal is lost",
            "pilots": "{:.1%} of the cells are empty, pilots or headers, and do not count",
            "delay": "corrected a delay of {} sample(s)",
            "clock_ppm": "the clock is off by {:+.0f} ppm",
            "carrier": "the carrier is off by {:.3g} bins",
        }
        yield from noted(reading, notes, {"clock_ppm": 0.5, "carrier": 1e-3})


def aligned_ofdm(
    x: TensorLike, y: TensorLike, grid: OFDM, hints: Hints
) -> tuple[AlignedOFDM, np.ndarray]:
    """The alignment, and y as one series."""
    split, symbols, samples = hints.split, hints.symbols, hints.samples_per_symbol or grid.length
    period = real_number("samples_per_symbol", samples, grid.length, 2**23) / grid.length
    sent, received, packet = arranged(x, y, grid)
    is_raw = received.shape[-2:] != (packet or len(sent), sent.shape[1])
    if packet and symbols:
        raise InputError("symbols is for one long recording; of packets, give fewer")
    rows = np.arange(len(sent := sent[:symbols]))
    used = np.r_[np.flatnonzero(sent.any(1)), len(sent)]  # empty rows take no part's share
    training = used[spans(split, len(used) - 1)["training"][1]]
    held = Cells.of(grid, sent, training, packet)
    grid, is_data, loading, numbers = held.grid, held.is_data, held.loading, held.numbers
    sent = sent * sent[is_data.any(1)].any(0)  # a carrier that only headers use has no gain
    labels, counts = loading.labels(rows, is_data, numbers)[:, None], loading.counts(rows, is_data)
    is_series, head = is_raw and not packet, sent[: max(1, training)]
    timing = _found(Series.of(received), grid, head, period) if is_series else None
    first, stop = timing.span(len(sent)) if timing else (0, len(sent))
    if not packet:
        first, stop = int(used[used.searchsorted(first)]), min(stop, int(used[-2]) + 1)
    before = np.r_[0, counts.sum(1).cumsum()]
    labelling = Labelling(labels, loading.width, loading.label_points[None])
    pattern = Pattern(labelling, split, int(before[first]), int(before[max(first, stop)]))
    trained = int(np.searchsorted(before, pattern.spans["training"][1], "right")) - 1 - first
    if trained < _FEWEST_SYMBOLS:
        raise InputError(
            f"its training part has {max(0, trained)} OFDM symbol(s); record at least "
            f"{_FEWEST_SYMBOLS} for it"
        )
    seen = torch.from_numpy(labels[slice(*pattern.spans["training"])]).long()
    alphabet, pilots = loading.alphabet(label_shares(seen, loading.width)), sent * ~is_data
    rows, sent, known = rows[first:stop], sent / alphabet.unit, pilots[first:stop] / alphabet.unit
    known = np.where(is_data[rows] | (known != 0), known, EMPTY)
    if packet:
        tracked, prior = track_packets(received, grid, known, sent, period, trained // packet)
    else:
        guide = np.where((known == 0) & (rows < first + trained)[:, None], sent[rows], known)
        timing = timing and timing.refined(guide[:trained], first)
        bins = Bins(timing or received[first:stop], grid, first, guide[:trained])
        tracked = track(bins, guide, alphabet, sent)
        taught = np.flatnonzero(~tracked.is_lost[:trained] & sent[rows[:trained]].any(1))
        prior = learn_prior(tracked.bins[taught], sent[rows[taught]])
    pairs = smoothed(prior, tracked, known, alphabet, CPU)

    is_real = is_raw and not Series.of(received[0] if packet else received).is_complex
    start = tracked.times[0] - (first + 1) * grid.length * period + grid.fft_size * period / 2
    cells = np.arange(known.size).repeat(counts[first:stop].ravel())
    step = received[0].size / (packet or 1) if not timing else grid.length * timing.period
    aligned = AlignedOFDM(
        pattern,
        loading.outputs(rows, is_data[first:stop], pairs, alphabet.unit),
        ~tracked.is_lost[cells // sent.shape[1]],
        [round(start) if timing else 0],
        front_end=OFDMFrontEnd(grid, loading, held.pilots, period, is_real),
        is_demapped=not loading.is_plain,
        tracked=tracked,
        timing=timing,
        cells=cells,
        step=step,
    )
    is_dead = np.mean(np.abs(tracked.gains[:trained]) ** 2, 0) < tracked.noise
    if is_dead.mean() > 0.4 and 0.4 < abs(aligned.reading["carrier"] or 0) / len(is_dead) < 0.65:
        raise InputError("half of x's columns lie on the other half's carriers; check their order")
    return aligned, received if timing else received.ravel()


def _found(series: Series, grid: OFDM, head: np.ndarray, period: float) -> Timing:
    """Where x starts. Its first rows and later ones must lie as far apart as the grid says."""
    count, due = max(4, round(2**12 / grid.length)), grid.length * period
    timing = acquire(series, grid, head, period)
    early = Series.of(series.raw(0, int(timing.time + 8 * count * due))) if timing else series
    skips = (0, count) if len(head) >= 2 * count else ()
    starts = [acquire(early, grid, head[: skip + count], period, skip) for skip in skips]
    if len(times := [start.time for start in starts if start]) == 2:
        length = (times[1] - times[0]) / count
        if _WORST_CLOCK + 1 / (count * due) < abs(length / due - 1) < 0.1:
            raise InputError(
                f"the OFDM symbols in y are {length:.5g} samples apart, not {due:.5g}. If some "
                "have a longer prefix, as in LTE and 5G, give cyclic_prefix as a list; if y has "
                "another sample rate, set samples_per_symbol"
            )
    if not timing:
        form = cyclic_prefix_in(series)
        repeats = "; y repeats as if fft_size={} and cyclic_prefix={}".format(*form) if form else ""
        raise InputError(
            f"x was not found in y as {grid}{repeats}. Check fft_size, cyclic_prefix and the order "
            "of carriers; if y has another sample rate, set samples_per_symbol to that of a whole "
            "OFDM symbol"
        )
    return timing
