"""An OFDM recording, with one row for each data cell: what was received, and its estimated gain."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.sources import spans
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.devices import CPU, with_doubles
from neuralpolar.equalisers.receiver import label_shares
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.constellations import Labelling
from neuralpolar.links.ofdm.gains import ROUNDS, GainEstimator
from neuralpolar.links.ofdm.grid import OFDM, OFDMFrontEnd
from neuralpolar.links.ofdm.loading import Alphabet, Loading
from neuralpolar.links.ofdm.packets import follow_packets, packet_bins
from neuralpolar.links.ofdm.prior import GainPrior, prior_of_series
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
from neuralpolar.tensors import TensorLike, as_tensor, power, without_autocast

_LONGEST_PERIOD, _FEWEST_SYMBOLS, _WORST_CLOCK = 64, 3, 6e-4
_TILE, _MOST_SYMBOLS, _VALUES_AT_ONCE = 32, 2048, 2**21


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


def as_grid(ofdm: Any) -> OFDM | None:
    """An `OFDM`, also from the command's keys, in which `carriers` may be ranges as "-26:26"."""
    if ofdm is None or isinstance(ofdm, OFDM):
        return ofdm
    if not isinstance(ofdm, Mapping):
        raise InputError(f"ofdm is a {type(ofdm).__name__}; expected an npl.OFDM")
    keys = {key: value for key, value in ofdm.items() if value is not None}
    if stray := set(keys) - {"fft_size", "cyclic_prefix", "carriers", "pilots"}:
        raise InputError(f"ofdm.{min(stray)} is unknown")
    if not keys:
        return None
    if missing := {"fft_size", "cyclic_prefix", "carriers"} - set(keys):
        raise InputError(f"ofdm.{min(missing)} is missing")
    listed = keys["carriers"] if isinstance(keys["carriers"], list) else [keys["carriers"]]
    keys["carriers"] = [number for entry in listed for number in _bins(entry)]
    return OFDM(**keys)


def _bins(entry: Any) -> Sequence[int]:
    if not isinstance(entry, str):
        return np.ravel(entry).tolist()
    try:
        ends = map(int, entry.split(":"))
        low, high = (whole_number("carriers", end, -(2**16), 2**16) for end in ends)
    except ValueError:
        raise InputError(f"ofdm.carriers holds {entry!r}, not a range such as -26:-1") from None
    return range(low, high + 1)


def aligned_ofdm(
    x: TensorLike,
    y: TensorLike,
    grid: OFDM,
    split: Sequence[float],
    samples: float | None,
    symbols: int | None,
) -> tuple[AlignedOFDM, np.ndarray]:
    """The alignment, and y as one series. `samples` are those recorded for each symbol."""
    sent, received, size = _checked(x, y, grid)
    is_raw, period = (
        received.shape[-2:] != (size or len(sent), sent.shape[1]),
        (samples or grid.length) / grid.length,
    )
    if size and symbols:
        raise InputError("symbols is for one long recording; of packets, give fewer")
    sent, training = sent[:symbols], spans(split, len(sent[:symbols]))["training"][1]
    grid, pilots, loading, numbers = _read(grid, sent, training, size)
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


def _checked(x: TensorLike, y: TensorLike, grid: OFDM) -> tuple[np.ndarray, np.ndarray, int]:
    """x as ``[symbols, carriers]``, y likewise or as a series, and the symbols in a packet if any.

    Packets keep the first axis of y.
    """
    sent, received = (as_tensor(*side).numpy(force=True) for side in (("x", x), ("y", y)))
    count, is_bins = len(grid.carriers), received.shape == sent.shape
    if size := sent.shape[1] * (sent.ndim == 3):
        if sent.shape[2] != count or not (is_bins or received.shape[:-1] == sent.shape[:1]):
            raise InputError(
                f"packets need x as [packets, symbols, {count}] and y as [packets, samples], not "
                f"{list(sent.shape)} and {list(received.shape)}"
            )
        sent = sent.reshape(-1, count)
    if sent.ndim == 2 and sent.shape[1] != count == len(sent):
        sent, received = sent.T, received.T if is_bins else received
    if not sent.size or (sent.shape[1:] != (count,) and (sent.ndim != 1 or len(sent) % count)):
        raise InputError(f"x has shape {list(sent.shape)}; expected [symbols, {count}] for {grid}")
    is_bins &= sent.ndim == 2 or count < grid.length
    sent = sent.reshape(-1, count).astype(complex)
    for name, values in ("x", sent), ("y", received):
        if not (is_finite := np.isfinite(np.atleast_1d(values))).all():
            row = np.argwhere(~is_finite)[0, 0]
            raise InputError(f"{name} is NaN or infinite at row {row}, counted from 0")
    sent = 1 - 2 * sent if np.isin(sent, (0, 1)).all() else sent
    if size:
        return sent, received if received.dtype.kind in "fc" else received.astype(float), size
    if is_bins:
        return sent, received.reshape(sent.shape).astype(complex), 0
    received = received.T if received.ndim == 2 and len(received) <= 2 else received
    if received.shape[1:] == (grid.fft_size,) and len(received) == len(sent) and grid.cyclic_prefix:
        return sent, received[:, grid.carriers].astype(complex), 0
    received = received.ravel() if received.shape[1:] in ((1,), (grid.length,)) else received
    is_paired = received.shape[1:] == (2,) and received.dtype.kind != "c"
    if (received.ndim != 1 and not is_paired) or len(received) < grid.length:
        raise InputError(
            f"y has shape {list(received.shape)}; expected one series of samples, or bins of x's "
            f"shape {list(sent.shape)}"
        )
    return sent, received if received.dtype.kind in "fc" else received.astype(float), 0


def _mask(grid: OFDM, symbols: int) -> np.ndarray:
    shape = symbols, len(grid.carriers)
    return np.zeros(shape, bool) if grid.pilots is None else np.resize(grid.pilots, shape)


def _read(
    grid: OFDM, sent: np.ndarray, trained: int, packet: int
) -> tuple[OFDM, np.ndarray, Loading, np.ndarray]:
    """The grid with its pilots, their values along x, and what `Loading.of` gives for the rest."""
    mask = _repeating(sent[:trained], packet) if grid.pilots is None else grid.pilots
    if packet:  # each needs a known symbol
        mask = np.resize(mask, (packet, sent.shape[1]))
        mask[0] |= not mask.all(1).any() and mask.any(0).mean() < 1 / 6
    loading, numbers = Loading.of(sent, ~np.resize(mask, sent.shape))
    if grid.pilots is None and (signed := _signed_pilots(sent[:trained], mask, loading)).any():
        shape = math.lcm(len(mask), len(signed)), sent.shape[1]
        mask = np.resize(mask, shape) | np.resize(signed, shape)
        loading, numbers = Loading.of(sent, ~np.resize(mask, sent.shape))
    grid = OFDM(grid.fft_size, grid.cyclic_prefix, grid.carriers, mask if mask.any() else None)
    return grid, np.where(np.resize(mask, sent.shape), sent, 0), loading, numbers


def _repeating(sent: np.ndarray, packet: int) -> np.ndarray:
    """``[period, carriers]``: the cells that plainly repeat."""
    best = np.zeros((1, sent.shape[1]), bool)
    for period in [packet] if packet else range(1, _LONGEST_PERIOD + 1):
        if (count := len(sent) // period) < 3:
            break
        rows = sent[: count * period].reshape(count, period, -1)
        repeats = (rows[1:] == rows[:-1]).mean(0)
        mask = repeats == 1
        # Data repeat by chance, and more often on a carrier with few points.
        sums, others = (repeats * ~mask).sum(0), (~mask).sum(0)
        chances = np.maximum(sums / others.clip(min=1), (1 + sums.sum()) / (1 + others.sum()))
        mask &= chances.clip(max=0.5) ** (count - 1) < 1e-9
        best = mask if 1 > mask.mean() > best.mean() + 1e-9 else best
    return best


def _signed_pilots(sent: np.ndarray, mask: np.ndarray, loading: Loading) -> np.ndarray:
    """The positions of a rare, small alphabet that repeat or follow each other, as no data do."""
    is_pilot, sent = np.zeros(loading.kinds.shape, bool), sent * ~np.resize(mask, sent.shape)
    for kind, alphabet in enumerate(loading.alphabets):
        cells = sent * np.resize(is_its := loading.kinds == kind, sent.shape)
        if len(alphabet) > 4 or not 0 < np.mean(cells != 0) < 0.3:
            continue
        lags = range(1, len(cells) * 3 // 4)
        columns = cells[cells.any(1)][:, cells.any(0)]
        sizes = np.linalg.svd(columns, compute_uv=False)
        if sizes[-1] < 1e-3 * sizes[0] or any((cells[i:] == cells[:-i]).all() for i in lags):
            is_pilot |= is_its & cells.any(0)
    return is_pilot


@torch.no_grad()
@without_autocast()
def learn_prior(bins: np.ndarray, sent: np.ndarray) -> GainPrior:
    """The gains' prior, from symbols that are known in full."""
    y, x = (torch.from_numpy(cells[-_MOST_SYMBOLS:]).to(torch.cfloat) for cells in (bins, sent))

    def prior(rows: slice, is_banded: bool) -> GainPrior:
        energies = power(x[rows])
        gains = y[rows] * x[rows].conj() / energies.clamp(min=1e-9)
        return prior_of_series(gains, energies, _TILE, is_banded)

    stationary = prior(slice(None), False)
    if len(stationary.over_time) > 1 or len(y) < 3:
        return stationary
    count = min(64, len(y) // 3)

    def evidence(is_banded: bool) -> float:
        estimator = GainEstimator(prior(slice(-count), is_banded), y[-count:, None], x[0, :2])
        return float(estimator.from_known(x[-count:, None]).evidence.sum())

    return prior(slice(None), True) if evidence(True) > evidence(False) else stationary


@torch.no_grad()
@without_autocast()
def smoothed(
    prior: GainPrior,
    tracked: Tracked,
    pilots: np.ndarray,
    alphabet: Alphabet,
    first: int = 0,
    packet: int = 0,
    device: torch.device = CPU,
) -> np.ndarray:
    """``[symbols, carriers, 2]``: each bin and its gain, scaled for noise of unit power.

    A tile starts from the tracker's gains, and from its pilots in case the tracker has slipped. The
    tiles are packets, or else they overlap. `first` is the number of the first symbol.
    """
    device, kept = with_doubles(device), np.flatnonzero(~tracked.is_lost)
    size = min(count := len(kept), len(prior.over_time))
    prior, hop = prior.to(device, size), packet or max(1, 3 * size // 4)
    starts = np.unique(np.r_[0 : count - size : hop, count - size])
    # Each row is taken from the tile whose middle is nearest.
    owners = np.searchsorted((starts[1:] + starts[:-1] + size - 1) / 2, np.arange(count))
    pairs = np.zeros((*tracked.bins.shape, 2), np.complex64)
    step = max(1, _VALUES_AT_ONCE // (size * pairs.shape[1] * max(16, len(alphabet.points))))

    def placed(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype("F" if values.dtype.kind == "c" else "f")).to(device)

    for tile in range(0, len(starts), step):
        rows = kept[starts[tile : tile + step, None] + np.arange(size)]
        y, guess, known = (placed(cells[rows]) for cells in (tracked.bins, tracked.gains, pilots))
        is_alike = alphabet.shares.size == len(alphabet.points)
        shares = alphabet.shares if is_alike else alphabet.shares_at(first + rows)
        estimator = GainEstimator(prior, y, placed(alphabet.points), placed(shares))
        start = estimator.from_guess(guess, tracked.error, tracked.noise)
        told = known if pilots[rows].any() else None
        rounds = ROUNDS * (3 if size == 1 else 2 if told is None else 1)
        estimate = estimator.refined(start, told, rounds)
        if told is not None:
            estimate = estimate.better_of(estimator.refined(estimator.from_known(told), told))
        taken = np.arange(*np.searchsorted(owners, [tile, tile + step]))
        tiles = estimator.pairs(estimate).cpu().numpy()
        pairs[kept[taken]] = tiles[owners[taken] - tile, taken - starts[owners[taken]]]
    return pairs
