"""The cells of an OFDM recording that hold no data: pilots, and preambles or headers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from neuralpolar.links.ofdm.grid import OFDM
from neuralpolar.links.ofdm.loading import LONGEST_LOADING, Loading
from neuralpolar.links.pilots import FEWEST_PILOTS, between_data, in_headers

_LONGEST_PERIOD = 64


@dataclass(frozen=True)
class Cells:
    """What the cells of x hold.

    Attributes:
        grid: With the mask of its pilots.
        pilots: Their points in one period of that mask, and zero between them.
        is_data: The cells that are not empty, and neither pilots nor in a header.
        numbers: The number of each data cell's point in the `loading`.
    """

    grid: OFDM
    pilots: np.ndarray
    is_data: np.ndarray
    loading: Loading
    numbers: np.ndarray

    @classmethod
    def of(cls, grid: OFDM, sent: np.ndarray, trained: int, packet: int) -> "Cells":
        """Unless the grid marks them, pilots are found in the first `trained` rows of x."""
        mask = _repeating(sent[:trained], packet) if grid.pilots is None else grid.pilots
        if packet:  # each needs a known symbol
            mask = np.resize(mask, (packet, sent.shape[1]))
            mask[0] |= not mask.all(1).any() and mask.any(0).mean() < 1 / 6
        is_data = ~np.resize(mask, sent.shape)
        if not sent.all() and len(np.unique(sent)).bit_count() > 1:  # zero is no point of 2^m
            is_data &= sent != 0
        is_data &= ~(is_header := _header_rows(sent, is_data))[:, None]
        loading, numbers = Loading.of(sent, is_data := is_data & ~_scattered_pilots(sent, is_data))
        data = (sent * is_data)[:trained]
        if grid.pilots is None and (signed := _signed_pilots(data, loading)).any():
            shape = math.lcm(len(mask), len(signed)), sent.shape[1]
            mask = np.resize(mask, shape) | np.resize(signed, shape)
            loading, numbers = Loading.of(sent, is_data := is_data & ~np.resize(mask, sent.shape))
        mask = mask if mask.any() else mask[:1]
        rows = np.arange(len(mask)) % len(sent)
        rows += len(mask) * np.array([is_header[row :: len(mask)].argmin() for row in rows])
        grid = OFDM(grid.fft_size, grid.cyclic_prefix, grid.carriers, mask if mask.any() else None)
        return cls(grid, sent[rows] * mask, is_data, loading, numbers)


def _header_rows(sent: np.ndarray, is_data: np.ndarray) -> np.ndarray:
    """The symbols that are unlike data, unless they come as often as a loading's do."""
    # A carrier of one or two points may hold pilots, which often have a header's points.
    is_poor = (sent[1:] == sent[:-1]).sum(0) > 0.4 * len(sent)
    rows, carriers = (is_data & (~is_poor | (is_poor.mean() > 0.3))).nonzero()
    is_header = np.zeros(len(sent), bool)
    is_header[rows[in_headers(sent[rows, carriers], carriers)]] = True
    for period in range(2, min(LONGEST_LOADING, len(sent) // 3) + 1):
        for row in range(period):
            is_header[row::period] &= not is_header[row::period].all()
    return is_header


def _scattered_pilots(sent: np.ndarray, is_data: np.ndarray) -> np.ndarray:
    """The cells with points of their own, unless their places repeat as a loading's do."""
    is_pilot = np.zeros_like(is_data)
    is_pilot[is_data] = between_data(sent[is_data])
    is_plain, lags = is_data & ~is_pilot, range(1, LONGEST_LOADING + 1)
    is_uneven = all((is_pilot[lag:] & is_plain[:-lag]).any() for lag in lags)
    return is_pilot & (is_uneven and is_pilot.sum() >= FEWEST_PILOTS)


def _repeating(sent: np.ndarray, packet: int) -> np.ndarray:
    """``[period, carriers]``: the cells that plainly repeat, but for a few headers."""
    best = np.zeros((1, sent.shape[1]), bool)
    periods = [period for period in range(1, _LONGEST_PERIOD + 1) if packet % period == 0]
    for period in periods + [packet] * (packet > _LONGEST_PERIOD):
        if (count := len(sent) // period) < 3:
            break
        rows = sent[: count * period].reshape(count, period, -1)
        equal = (rows[1:] == rows[:-1]).sum(0)
        mask = (repeats := equal / (count - 1)) >= 0.9
        # Data repeat by chance, and more often on a carrier with few points.
        sums, others = (repeats * ~mask).sum(0), (~mask).sum(0)
        chances = np.maximum(sums / others.clip(min=1), (1 + sums.sum()) / (1 + others.sum()))
        mask &= (repeats == 1) | (chances < 0.6)
        chances = chances.clip(max=0.5)[mask.nonzero()[1]]
        mask[mask.nonzero()] = bdtrc(equal[mask] - 1, count - 1, chances) < 1e-9
        best = mask if 1 > mask.mean() > best.mean() + 1e-9 else best
    return best


def _signed_pilots(data: np.ndarray, loading: Loading) -> np.ndarray:
    """The positions of a rare, small alphabet that repeat or follow each other, as no data do."""
    is_pilot = np.zeros(loading.kinds.shape, bool)
    for kind, alphabet in enumerate(loading.alphabets):
        cells = data * np.resize(is_its := loading.kinds == kind, data.shape)
        if len(alphabet) > 4 or not 0 < np.count_nonzero(cells) < 0.3 * cells.size:
            continue
        lags = range(1, len(cells) * 3 // 4)
        columns = cells[cells.any(1)][:, cells.any(0)]
        sizes = np.linalg.svd(columns, compute_uv=False)
        if sizes[-1] < 1e-3 * sizes[0] or any((cells[i:] == cells[:-i]).all() for i in lags):
            is_pilot |= is_its & cells.any(0)
    return is_pilot
