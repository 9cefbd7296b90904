"""OFDM packets, one a row. Each has its own start, carrier offset and gains."""

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.links.ofdm.grid import OFDM, frequencies
from neuralpolar.links.ofdm.prior import GainPrior, prior_of_slots
from neuralpolar.links.synchronisation.ofdm_acquisition import acquire, drift
from neuralpolar.links.synchronisation.ofdm_tracking import Tracked
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.readers.arrays import Array


def packet_bins(
    received: np.ndarray, grid: OFDM, sent: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """``[packets, symbols, carriers]`` at unit power, and which packets were found.

    x only finds a packet's start and its carrier's offset. Its gains come from its pilots.
    """
    bins, size = np.zeros(sent.shape, complex), sent.shape[1]
    bare = OFDM(grid.fft_size, grid.cyclic_prefix, grid.carriers)
    for packet, (row, cells) in enumerate(zip(received, sent, strict=True)):
        if row.shape == cells.shape:
            turn = drift(grid, row * cells.conj(), 0)[1]
            bins[packet] = row * np.exp(-1j * turn * np.arange(size))[:, None]
        elif timing := acquire(Series(Array.of(row)), bare, cells, period):
            timing.time -= (early := min(grid.prefixes) // 4) * period  # before any early echo
            turn = drift(grid, timing.bins(0, size) * cells.conj(), 0)[1]
            timing.frequency += turn / (grid.length * period) * timing.series.is_complex
            ramp = np.exp(2j * np.pi * early * frequencies(grid) / grid.fft_size)
            bins[packet] = timing.bins(0, size) * ramp * (timing.span(size) == (0, size))
    powers = np.mean(np.abs(bins) ** 2, (1, 2), keepdims=True)
    return bins / np.sqrt(powers + 1e-300), powers.ravel() > 0


def follow_packets(
    bins: np.ndarray, is_found: np.ndarray, known: np.ndarray, sent: np.ndarray, trained: int
) -> tuple[Tracked, GainPrior]:
    """A first guess at the gains from each packet's pilots, and a prior from `trained` packets."""
    seen = (bins * sent.conj() / (np.abs(sent) ** 2 + 1e-9))[:trained][is_found[:trained]]
    if len(seen) < 3 or not (prior := prior_of_slots(torch.from_numpy(seen).to(torch.cfloat))):
        raise InputError(
            f"x was found in {len(seen)} of the {trained} packets for training. Check fft_size, "
            "cyclic_prefix, the order of carriers, and that x and y have their packets in one order"
        )
    gains = (bins * known.conj()).sum(1) / ((np.abs(known) ** 2).sum(1) + 1e-9)
    noise = float(np.median(np.abs(np.diff(seen, axis=1)) ** 2)) / 2 + 1e-6
    size, carriers = bins.shape[1:]
    rows, still = bins.reshape(-1, carriers), np.zeros(len(bins) * size)
    guess, is_lost = gains.repeat(size, 0), ~is_found.repeat(size)
    return Tracked(rows, guess, noise, noise, still, still, is_lost), prior
