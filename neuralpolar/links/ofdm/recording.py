"""An OFDM recording, with one row for each data cell: what was received, and its estimated gain."""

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
from neuralpolar.links.constellations import Labelling, label
from neuralpolar.links.ofdm.gains import ROUNDS, GainEstimator
from neuralpolar.links.ofdm.grid import OFDM, OFDMFrontEnd
from neuralpolar.links.ofdm.prior import GainPrior, prior_of_series
from neuralpolar.links.pattern import Pattern
from neuralpolar.links.synchronisation.ofdm_acquisition import Timing, acquire, refined
from neuralpolar.links.synchronisation.ofdm_tracking import Tracked, track
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.readers.arrays import Array
from neuralpolar.tensors import TensorLike, as_tensor, power, without_autocast

_LONGEST_PERIOD, _FEWEST_SYMBOLS = 64, 3
_TILE, _MOST_SYMBOLS, _VALUES_AT_ONCE = 32, 2048, 2**21


@dataclass(frozen=True, kw_only=True)
class AlignedOFDM(Aligned):
    """`cells` has the place of each row in the `tracked` symbols, counted row by row."""

    front_end: Any
    tracked: Tracked
    timing: Timing | None
    cells: np.ndarray
    has_neighbours_in_time = False

    def samples(self, *parts: str, span: int) -> np.ndarray:
        grid = self.front_end.grid
        is_inside = [self.pattern.is_in(part, self.numbers) for part in parts]
        symbols = np.unique(self.cells[np.any(is_inside, 0)] // len(grid.carriers))
        size = round(grid.length * self.timing.period) if self.timing else len(grid.carriers)
        symbols = symbols[1 : -2 - span // size]
        starts = symbols * size
        starts = self.tracked.times[symbols].astype(int) - size // 2 if self.timing else starts
        return (starts[:, None] + np.arange(size)).ravel()

    @property
    def reading(self) -> Config:
        grid, (count, carriers) = self.front_end.grid, self.tracked.bins.shape
        reading = self._reading(1.0, False) | {"ofdm_symbols": count, "carriers": carriers}
        reading |= {"pilots": 1 - len(self.cells) / (count * carriers), "tracked": True}
        if self.timing and count > 1:
            times, phases = self.tracked.times, self.tracked.phases
            length = (times[-1] - times[0]) / (count - 1)
            reading["samples_per_symbol"] = length
            reading["clock_ppm"] = 1e6 * (grid.length * self.front_end.period / length - 1)
            turns = (phases[-1] - phases[0]) / (2 * np.pi * (count - 1))
            reading["carrier"] = turns * grid.fft_size / grid.length
        return reading

    def findings(self) -> Iterator[str]:
        reading = self.reading
        grid = f"{reading['ofdm_symbols']} OFDM symbols on {reading['carriers']} carriers"
        yield f"{grid}, with {reading['bits_per_symbol']} bit(s) a cell"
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
    sent, received = _checked(x, y, grid)
    is_raw = received.shape != sent.shape
    sent, period = sent[:symbols], (samples or grid.length) / grid.length
    grid, pilots = _with_pilots(grid, sent, spans(split, len(sent))["training"][1])
    is_data = ~_mask(grid, len(sent))
    labelling = _labelled(sent[is_data])
    alphabet, before = labelling.alphabet[0].astype(complex), np.r_[0, is_data.sum(1).cumsum()]

    timing, first, stop = None, 0, len(sent)
    if is_raw:
        head = sent[: max(1, spans(split, len(sent))["training"][1])]
        if not (timing := acquire(_series(received), grid, head, period)):
            raise InputError(
                f"x was not found in y as {grid}. Check fft_size, cyclic_prefix and the order of "
                "carriers; if y has another sample rate, set samples_per_symbol to that of a whole "
                "OFDM symbol"
            )
        first, stop = timing.span(len(sent))
    pattern = Pattern(labelling.labels, split, int(before[first]), int(before[max(first, stop)]))
    trained = int(np.searchsorted(before, pattern.spans["training"][1], "right")) - 1 - first
    if trained < _FEWEST_SYMBOLS:
        raise InputError(
            f"its training part has {max(0, trained)} OFDM symbol(s); record at least "
            f"{_FEWEST_SYMBOLS} for it"
        )
    seen = torch.from_numpy(labelling.labels[slice(*pattern.spans["training"])]).long()
    shares, unit = shares_and_unit(label_shares(seen, labelling.width), alphabet)
    known, rows = pilots[first:stop] / unit, slice(first, first + trained)
    guide = np.concatenate([sent[rows] / unit, known[trained:]])
    timing = timing and refined(timing, guide[:trained], first)
    tracked = track(timing or received[:stop], grid, guide, alphabet / unit, first, trained)
    prior = learn_prior(tracked.bins[:trained], guide[:trained])
    pairs = smoothed(prior, tracked, known, alphabet / unit, shares)

    cycle = np.resize(pilots, (1 if grid.pilots is None else len(grid.pilots), sent.shape[1]))
    front = OFDMFrontEnd(grid, alphabet, cycle, period, is_raw and not _series(received).is_complex)
    start = tracked.times[0] - (first + 1) * grid.length * period + grid.fft_size * period / 2
    cells = np.flatnonzero(is_data[first:stop])
    outputs, delays = pairs.reshape(-1, 2)[cells], [round(start) * is_raw]
    fields: Config = {"front_end": front, "tracked": tracked, "timing": timing, "cells": cells}
    aligned = AlignedOFDM(labelling, pattern, outputs, np.ones(len(cells), bool), delays, **fields)
    return aligned, received if is_raw else received.ravel()


def _series(received: np.ndarray) -> Series:
    return Series(Array.of(received))


def _checked(x: TensorLike, y: TensorLike, grid: OFDM) -> tuple[np.ndarray, np.ndarray]:
    """x as ``[symbols, carriers]``, and y likewise or as a series."""
    sent, received = (as_tensor(*side).numpy(force=True) for side in (("x", x), ("y", y)))
    count, is_bins = len(grid.carriers), received.shape == sent.shape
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
    if is_bins:
        return sent, received.reshape(sent.shape).astype(complex)
    received = received.T if received.ndim == 2 and len(received) <= 2 else received
    if received.shape[1:] == (grid.fft_size,) and len(received) == len(sent) and grid.cyclic_prefix:
        return sent, received[:, grid.carriers].astype(complex)
    received = received.ravel() if received.shape[1:] in ((1,), (grid.length,)) else received
    is_paired = received.shape[1:] == (2,) and received.dtype.kind != "c"
    if (received.ndim != 1 and not is_paired) or len(received) < grid.length:
        raise InputError(
            f"y has shape {list(received.shape)}; expected one series of samples, or bins of x's "
            f"shape {list(sent.shape)}"
        )
    return sent, received if received.dtype.kind in "fc" else received.astype(float)


def _mask(grid: OFDM, symbols: int) -> np.ndarray:
    shape = symbols, len(grid.carriers)
    return np.zeros(shape, bool) if grid.pilots is None else np.resize(grid.pilots, shape)


def _with_pilots(grid: OFDM, sent: np.ndarray, trained: int) -> tuple[OFDM, np.ndarray]:
    """The grid with pilots, by default the cells that plainly repeat, and their values along x."""
    if grid.pilots is not None:
        return grid, np.where(_mask(grid, len(sent)), sent, 0)
    best = np.zeros((1, sent.shape[1]), bool)
    chance = np.mean(sent[1:trained] == sent[: trained - 1]) if trained > 1 else 1
    for period in range(1, _LONGEST_PERIOD + 1):
        if (count := trained // period) < 3 or min(chance, 0.5) ** (count - 1) > 1e-9:
            break
        rows = sent[: count * period].reshape(count, period, -1)
        if 1 > (mask := (rows == rows[0]).all(0)).mean() > best.mean() + 1e-9:
            best = mask
    pilots = best if best.any() else None
    with_pilots = OFDM(grid.fft_size, grid.cyclic_prefix, grid.carriers, pilots)
    return with_pilots, np.resize(np.where(best, sent[: len(best)], 0), sent.shape)


def _labelled(cells: np.ndarray) -> Labelling:
    try:
        labelling = label(cells)
    except InputError as error:
        raise InputError(
            f"{error}. All data cells must share one constellation; mark any others as pilots"
        ) from None
    if not labelling.alphabet.size:
        raise InputError("x must hold the points that were sent on each carrier")
    return labelling


def shares_and_unit(shares: Tensor | None, alphabet: np.ndarray) -> tuple[np.ndarray, float]:
    """From `Receiver.shares`: how often each point is sent, and the points' RMS size."""
    uniform = np.ones(len(alphabet)) / len(alphabet)
    chances = uniform if shares is None else shares[0].numpy(force=True)
    return chances, float(np.sqrt(chances @ np.abs(alphabet) ** 2))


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
    points: np.ndarray,
    shares: np.ndarray | None = None,
    device: torch.device = CPU,
) -> np.ndarray:
    """``[symbols, carriers, 2]``: each bin and its gain, scaled for noise of unit power.

    A tile starts from the tracker's gains, and from its pilots in case the tracker has slipped.
    """
    device, (count, carriers) = with_doubles(device), tracked.bins.shape
    size = min(count, len(prior.over_time))
    prior, hop = prior.to(device, size), max(1, 3 * size // 4)
    starts = np.unique(np.r_[0 : count - size : hop, count - size])
    # Each row is taken from the tile whose middle is nearest.
    owners = np.searchsorted((starts[1:] + starts[:-1] + size - 1) / 2, np.arange(count))
    pairs = np.empty((count, carriers, 2), np.complex64)
    step = max(1, _VALUES_AT_ONCE // (size * carriers * max(16, len(points))))

    def placed(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype("F" if values.dtype.kind == "c" else "f")).to(device)

    for first in range(0, len(starts), step):
        rows = starts[first : first + step, None] + np.arange(size)
        y, guess, known = (placed(cells[rows]) for cells in (tracked.bins, tracked.gains, pilots))
        chances = None if shares is None else placed(shares)
        estimator = GainEstimator(prior, y, placed(points), chances)
        start = estimator.from_guess(guess, tracked.error, tracked.noise)
        told = known if pilots[rows].any() else None
        rounds = ROUNDS * (3 if size == 1 else 2 if told is None else 1)
        estimate = estimator.refined(start, told, rounds)
        if told is not None:
            estimate = estimate.better_of(estimator.refined(estimator.from_known(told), told))
        taken = np.arange(*np.searchsorted(owners, [first, first + step]))
        tiles = estimator.pairs(estimate).cpu().numpy()
        pairs[taken] = tiles[owners[taken] - first, taken - starts[owners[taken]]]
    return pairs
