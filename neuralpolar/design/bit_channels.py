"""Measuring every bit channel with a genie, which tells the decoder the true earlier bits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError
from neuralpolar.decoding.sweep import NEGLIGIBLE, genie_sums
from neuralpolar.design.error_estimates import log_error_probabilities
from neuralpolar.models.base import Model, checked_outputs, frames_at_once


@dataclass(frozen=True)
class BitChannels:
    """What was measured of each u_i, given y and the true bits before it.

    Attributes:
        log_error: The natural log of the probability of a wrong decision.
        information: One minus the cross-entropy, in bits.
        frames: The number of blocks behind both.
    """

    log_error: np.ndarray
    information: np.ndarray
    frames: int

    def best_first(self) -> np.ndarray:
        """Indices by reliability. A tie goes to the later bit, which is decided with more known."""
        return np.lexsort((-np.arange(len(self.log_error)), self.log_error))

    def frame_error_rates(self) -> np.ndarray:
        """The FER under SC of the best 0, 1, ..., n bits, if their errors were independent."""
        survival = np.log1p(-np.exp(self.log_error[self.best_first()]))
        return -np.expm1(np.concatenate([[-0.0], survival.cumsum()]))


def default_frames(model: Model, n: int) -> int:
    """As many blocks as a few seconds buy with a cheap model, and never too few to rank by."""
    return min(max(2**26 // (n * model.width), 2**22 // n, 256), 100_000)


def _genie(
    model: Model, n: int, order: str, device: torch.device
) -> tuple[Callable[[Tensor, Tensor], Tensor], int]:
    """`genie_sums` for this model, compiled if it can be, and the frames to give it at once."""
    if device.type == "cpu":
        from neuralpolar.decoding.compiled import CompiledGenie, kernel_table

        if table := kernel_table(model, n):
            step = 16 * torch.get_num_threads() * max(1, 2**17 // (n * model.width))
            return CompiledGenie(model, table, n, order, NEGLIGIBLE), step
    return partial(genie_sums, model, order=order), frames_at_once(model, 8 * n, device)


@torch.no_grad()
def measure_bit_channels(
    model: Model,
    source: Source,
    n: int,
    order: str,
    frames: int,
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None = None,
) -> BitChannels:
    device = generator.device
    sums, step = _genie(model, n, order, device)
    totals = torch.zeros(3, n, dtype=torch.float64, device=device)
    for done in range(0, frames, step):
        samples = source.draw(min(step, frames - done), n, generator)
        y, _ = checked_outputs(model, samples.y, n)
        totals += sums(samples.x, y)
        if advance:
            advance(done + len(y), frames)
    errors, expected_errors, nats = totals.cpu().numpy()
    if np.isnan(nats).any():
        raise InputError("the model gives NaN on this channel's outputs")
    if errors[-1] > frames / 2 + 4 * frames**0.5:
        raise InputError(
            "the model does worse than guessing on this channel; use one that was made for it "
            "(LLR() alone takes logits, log P(1)/P(0), not raw outputs)"
        )
    information = 1 - nats / (frames * math.log(2))
    return BitChannels(
        log_error_probabilities(errors, expected_errors, frames), information, frames
    )
