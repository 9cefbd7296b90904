"""OFDM packets, one a row. Each has its own start, carrier offset and gains."""

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.links.ofdm.grid import OFDM, slopes
from neuralpolar.links.ofdm.prior import GainPrior, prior_of_slots
from neuralpolar.links.synchronisation.ofdm_acquisition import acquire, drift
from neuralpolar.links.synchronisation.ofdm_tracking import Tracked
from neuralpolar.links.synchronisation.series import Series


def _bins(row: np.ndarray, sent: np.ndarray, grid: OFDM, period: float) -> np.ndarray:
    """A packet's bins, or zeros. x only finds its start and its carrier's offset."""
    bare, size = OFDM(grid.fft_size, grid.cyclic_prefix, grid.carriers), len(sent)
    if row.shape == sent.shape:
        return row * np.exp(-1j * drift(grid, row * sent.conj(), 0)[1] * np.arange(size))[:, None]
    if not (timing := acquire(Series.of(row), bare, sent, period)):
        return 0 * sent
    timing.time -= (early := min(grid.prefixes) // 4) * period  # before any early echo
    turn = drift(grid, timing.bins(0, size) * sent.conj(), 0)[1]
    timing.frequency += turn / (grid.length * period) * timing.series.is_complex
    return (
        timing.bins(0, size) * np.exp(1j * early * slopes(grid)) * (timing.span(size) == (0, size))
    )


def follow_packets(
    received: np.ndarray,
    grid: OFDM,
    known: np.ndarray,
    sent: np.ndarray,
    period: float,
    trained: int,
) -> tuple[Tracked, GainPrior]:
    """A first guess at the gains from each packet's pilots, and a prior from `trained` packets."""
    shape = len(received), -1, len(grid.carriers)
    known, sent = known.reshape(shape), sent.reshape(shape)
    bins = np.stack([_bins(*packet, grid, period) for packet in zip(received, sent, strict=True)])
    powers = np.mean(np.abs(bins) ** 2, (1, 2))
    bins /= np.sqrt(powers + 1e-300)[:, None, None]
    seen = (bins * sent.conj() / (np.abs(sent) ** 2 + 1e-9))[:trained][powers[:trained] > 0]
    if len(seen) < 3 or not (prior := prior_of_slots(torch.from_numpy(seen).to(torch.cfloat))):
        raise InputError(
            f"x was found in {len(seen)} of the {trained} packets for training. Check fft_size, "
            "cyclic_prefix, the order of carriers, and that x and y have their packets in one order"
        )
    gains = (bins * known.conj()).sum(1) / ((np.abs(known) ** 2).sum(1) + 1e-9)
    noise = float(np.median(np.abs(np.diff(seen, axis=1)) ** 2)) / 2 + 1e-6
    rows, size = np.concatenate(bins), bins.shape[1]
    guess, still, is_lost = gains.repeat(size, 0), np.zeros(len(rows)), (powers == 0).repeat(size)
    return Tracked(rows, guess, noise, noise, still, still, is_lost), prior
