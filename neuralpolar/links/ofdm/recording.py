"""An OFDM recording, with one row for each data cell: what was received, and its estimated gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from neuralpolar.channels.sources import spans
from neuralpolar.checks import Config, InputError
from neuralpolar.equalisers.receiver import label_shares
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.constellations import Labelling
from neuralpolar.links.ofdm.arrangement import arranged, with_pilots
from neuralpolar.links.ofdm.grid import OFDM, OFDMFrontEnd
from neuralpolar.links.ofdm.packets import follow_packets, packet_bins
from neuralpolar.links.ofdm.smoothing import learn_prior, smoothed
from neuralpolar.links.pattern import Pattern
from neuralpolar.links.synchronisation.ofdm_acquisition import (
    Timing,
    acquire,
    cyclic_prefix_in,
    refined,
)
from neuralpolar.links.synchronisation.ofdm_tracking import Tracked, track
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.readers.arrays import Array
from neuralpolar.tensors import TensorLike

_FEWEST_SYMBOLS, _WORST_CLOCK = 3, 6e-4


@dataclass(frozen=True, kw_only=True)
class AlignedOFDM(Aligned):
    """`cells` has the place of each row in the `tracked` symbols, counted row by row.

    Attributes:
        step: The values of y for each OFDM symbol.
        packets: Their number, if x has any.
    """

    front_end: Any
    tracked: Tracked
    timing: Timing | None
    cells: np.ndarray
    step: float
    packets: int
    has_neighbours_in_time = False

    @property
    def is_demapped(self) -> bool:
        return len(self.front_end.loading.alphabets) > 1

    def samples(self, *parts: str, span: int) -> np.ndarray:
        grid = self.front_end.grid
        is_inside = [self.pattern.is_in(part, self.numbers) for part in parts]
        symbols = np.unique(self.cells[np.any(is_inside, 0)] // len(grid.carriers))
        symbols = symbols[1 : -2 - span // (size := round(self.step))]
        starts = (symbols * self.step).astype(int)
        starts = self.tracked.times[symbols].astype(int) - size // 2 if self.timing else starts
        return (starts[:, None] + np.arange(size)).ravel()

    @property
    def reading(self) -> Config:
        grid, (count, carriers) = self.front_end.grid, self.tracked.bins.shape
        reading = self._reading(1.0, False) | {"ofdm_symbols": count, "carriers": carriers}
        cells = 1 + np.count_nonzero(np.diff(self.cells))
        reading |= {"pilots": 1 - cells / (count * carriers), "tracked": True}
        reading |= {"bits_per_symbol": len(self.cells) / cells} if self.is_demapped else {}
        reading |= {"bursts": self.packets or None}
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
        if self.packets:
            yield f"{self.packets} packets"
        if self.is_demapped:
            sizes = ", ".join(map(str, sorted(map(len, self.front_end.loading.alphabets))))
            yield f"its constellations have {sizes} points, so each bit is demapped on its own"
        if reading["left_out"]:
            yield f"{reading['left_out']:.2%} of the cells are left out, where the signal is lost"
        if reading["pilots"]:
            yield f"{reading['pilots']:.1%} of the cells are pilots, and do not count"
        if self.timing:
            yield f"corrected a delay of {reading['delay']} sample(s)"
        if abs(reading["clock_ppm"] or 0) > 0.5:
            yield f"the clock is off by {reading['clock_ppm']:+.0f} ppm"
        if abs(reading["carrier"] or 0) > 1e-3:
            yield f"the carrier is off by {reading['carrier']:.3g} bins"


def aligned_ofdm(
    x: TensorLike,
    y: TensorLike,
    grid: OFDM,
    split: Sequence[float],
    samples: float | None,
    symbols: int | None,
) -> tuple[AlignedOFDM, np.ndarray]:
    """The alignment, and y as one series. `samples` are those recorded for each symbol."""
    sent, received, size = arranged(x, y, grid)
    is_raw, period = (
        received.shape[-2:] != (size or len(sent), sent.shape[1]),
        (samples or grid.length) / grid.length,
    )
    if size and symbols:
        raise InputError("symbols is for one long recording; of packets, give fewer")
    sent, training = sent[:symbols], spans(split, len(sent[:symbols]))["training"][1]
    grid, pilots, loading, numbers = with_pilots(grid, sent, training, size)
    is_data, rows = ~_mask(grid, len(sent)), np.arange(len(sent))
    labelling = Labelling(
        loading.labels(rows, is_data, numbers)[:, None], loading.width, loading.label_points[None]
    )
    counts = is_data * loading.widths(rows) // loading.width
    before, timing, first, stop = np.r_[0, counts.sum(1).cumsum()], None, 0, len(sent)
    if is_raw and not size:
        timing = _found(received, grid, sent[: max(1, training)], period)
        first, stop = timing.span(len(sent))
    pattern = Pattern(labelling.labels, split, int(before[first]), int(before[max(first, stop)]))
    trained = int(np.searchsorted(before, pattern.spans["training"][1], "right")) - 1 - first
    if trained < _FEWEST_SYMBOLS:
        raise InputError(
            f"its training part has {max(0, trained)} OFDM symbol(s); record at least "
            f"{_FEWEST_SYMBOLS} for it"
        )
    seen = torch.from_numpy(labelling.labels[slice(*pattern.spans["training"])]).long()
    shares = label_shares(seen, labelling.width)
    alphabet = loading.alphabet(None if shares is None else shares[0].numpy())
    rows, sent, known = rows[first:stop], sent / alphabet.unit, pilots[first:stop] / alphabet.unit
    if size:
        told, whole = (cells.reshape(-1, size, sent.shape[1]) for cells in (known, sent))
        bins, is_found = packet_bins(received, grid, whole, period)
        tracked, prior = follow_packets(bins, is_found, told, whole, trained // size)
    else:
        guide = np.concatenate([sent[first : first + trained], known[trained:]])
        timing = timing and refined(timing, guide[:trained], first)
        tracked = track(timing or received[:stop], grid, guide, alphabet, first, trained, sent)
        is_taught = ~tracked.is_lost[:trained]
        prior = learn_prior(tracked.bins[:trained][is_taught], guide[:trained][is_taught])
    pairs = smoothed(prior, tracked, known, alphabet, first, size)

    cycle = np.resize(pilots, (1 if grid.pilots is None else len(grid.pilots), sent.shape[1]))
    is_real = is_raw and not _series(received[0] if size else received).is_complex
    start = tracked.times[0] - (first + 1) * grid.length * period + grid.fft_size * period / 2
    cells = np.arange(len(rows) * sent.shape[1]).repeat(counts[first:stop].ravel())
    outputs = loading.outputs(rows, is_data[first:stop], pairs, alphabet.unit)
    received = received if timing else received.ravel()
    fields: Config = {
        "tracked": tracked,
        "timing": timing,
        "cells": cells,
        "packets": size and len(sent) // size,
    }
    fields["front_end"] = OFDMFrontEnd(grid, loading, cycle, period, is_real)
    fields["step"] = (
        grid.length * timing.period
        if timing
        else len(received) / len(sent)
        if size
        else sent.shape[1]
    )
    is_heard, delay = ~tracked.is_lost[cells // sent.shape[1]], round(start) if timing else 0
    return AlignedOFDM(labelling, pattern, outputs, is_heard, [delay], **fields), received


def _found(received: np.ndarray, grid: OFDM, head: np.ndarray, period: float) -> Timing:
    """Where x starts. Its first rows and later ones must lie as far apart as the grid says."""
    series, count, due = _series(received), max(4, round(2**12 / grid.length)), grid.length * period
    skips = (0, count) if len(head) >= 2 * count else ()
    starts = [acquire(series, grid, head[: skip + count], period, skip) for skip in skips]
    if len(times := [start.time for start in starts if start]) == 2:
        length = (times[1] - times[0]) / count
        if _WORST_CLOCK + 1 / (count * due) < abs(length / due - 1) < 0.1:
            raise InputError(
                f"the OFDM symbols in y are {length:.5g} samples apart, not {due:.5g}. If some "
                "have a longer prefix, as in LTE and 5G, give cyclic_prefix as a list; if y has "
                "another sample rate, set samples_per_symbol"
            )
    if not (timing := acquire(series, grid, head, period)):
        form = cyclic_prefix_in(series)
        repeats = "; y repeats as if fft_size={} and cyclic_prefix={}".format(*form) if form else ""
        raise InputError(
            f"x was not found in y as {grid}{repeats}. Check fft_size, cyclic_prefix and the order "
            "of carriers; if y has another sample rate, set samples_per_symbol to that of a whole "
            "OFDM symbol"
        )
    return timing


def _series(received: np.ndarray) -> Series:
    return Series(Array.of(received))


def _mask(grid: OFDM, symbols: int) -> np.ndarray:
    shape = symbols, len(grid.carriers)
    return np.zeros(shape, bool) if grid.pilots is None else np.resize(grid.pilots, shape)
