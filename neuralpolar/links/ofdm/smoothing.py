"""The gains of a tracked OFDM recording, smoothed by a prior that is learned from it."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.devices import with_doubles
from neuralpolar.links.ofdm.gains import ROUNDS, GainEstimator
from neuralpolar.links.ofdm.grid import EMPTY
from neuralpolar.links.ofdm.loading import Alphabet
from neuralpolar.links.ofdm.prior import GainPrior, prior_of_series
from neuralpolar.links.synchronisation.ofdm_tracking import Tracked
from neuralpolar.tensors import power, without_autocast

_TILE, _MOST_SYMBOLS, _VALUES_AT_ONCE = 32, 2048, 2**21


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


@without_autocast()
def smoothed(
    prior: GainPrior, tracked: Tracked, pilots: np.ndarray, alphabet: Alphabet, device: torch.device
) -> np.ndarray:
    """``[symbols, carriers, 2]``: each bin and its gain, scaled for noise of unit power.

    A tile starts from the tracker's gains, and from its pilots in case the tracker has slipped. The
    tiles are packets, or else they overlap.
    """
    device, kept = with_doubles(device), np.flatnonzero(~tracked.is_lost)
    size = min(count := len(kept), len(prior.over_time))
    prior, hop = prior.to(device, size), tracked.packet or max(1, 3 * size // 4)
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
        shares = alphabet.shares if is_alike else alphabet.shares_at(tracked.first + rows)
        estimator = GainEstimator(prior, y, placed(alphabet.points), placed(shares))
        start = estimator.from_guess(guess, tracked.error, tracked.noise)
        told = known if pilots[rows].any() else None
        has_pilots = (np.abs(pilots[rows]) > EMPTY).any()
        rounds = ROUNDS * (3 if size == 1 else 1 if has_pilots else 2)
        estimate = estimator.refined(start, told, rounds)
        if has_pilots:
            estimate = estimate.better_of(estimator.refined(estimator.from_known(known), told))
        taken = np.arange(*np.searchsorted(owners, [tile, tile + step]))
        tiles = estimator.pairs(estimate).cpu().numpy()
        pairs[kept[taken]] = tiles[owners[taken] - tile, taken - starts[owners[taken]]]
    return pairs
