"""Measuring every bit channel with a genie, which tells the decoder the true earlier bits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import Matching
from neuralpolar.codes.wrapping import Wrapping, sent_length
from neuralpolar.decoding.sweep import NEGLIGIBLE, genie_sums
from neuralpolar.design.error_estimates import log_error_probabilities
from neuralpolar.models.base import Model, checked_outputs, frames_at_once
from neuralpolar.models.matched import matched
from neuralpolar.tensors import without_autocast

_WORDS_AT_ONCE = 256


@dataclass(frozen=True)
class BitChannels:
    """What was measured of each u_i, given y and the true bits before it.

    Attributes:
        log_error: The natural log of the probability of a wrong decision.
        information: One minus the cross-entropy, in bits.
        frames: The number of blocks behind both; 0 if they were computed.
    """

    log_error: np.ndarray
    information: np.ndarray
    frames: int

    def best_first(self) -> np.ndarray:
        """Indices by reliability. A tie goes to the later bit, which is decided with more known."""
        return np.lexsort((-np.arange(len(self.log_error)), self.log_error))

    def without(self, unused: np.ndarray) -> "BitChannels":
        """Those bits carry nothing, even if they are known."""
        is_unused = np.isin(np.arange(len(self.log_error)), unused)
        log_error = np.where(is_unused, -math.log(2), self.log_error)
        return BitChannels(log_error, np.where(is_unused, 0, self.information), self.frames)

    def frame_error_rates(self, ranking: np.ndarray) -> np.ndarray:
        """The FER under SC of the first 0, 1, ..., n bits, if their errors were independent."""
        survival = np.log1p(-np.exp(self.log_error[ranking]))
        return -np.expm1(np.concatenate([[-0.0], survival.cumsum()]))


def default_frames(model: Model, n: int) -> int:
    """As many blocks as a few seconds buy with a cheap model, and never too few to rank by."""
    if model.layout.variable_length:
        return min(max(2**19 // n, 256), 16_384)
    return min(max(2**26 // (n * model.width), 2**22 // n, 256), 100_000)


def _genie(
    model: Model, n: int, order: str, wrapping: Wrapping | None, device: torch.device
) -> tuple[Callable[[Tensor, Tensor], Tensor], int, int]:
    """`genie_sums`, compiled if it can be; the frames in a draw; and the draws to give it at once.

    The draws do not depend on the number of threads, so neither does the design.
    """
    if device.type == "cpu":
        from neuralpolar.decoding.compiled import CompiledGenie, kernel_table

        if table := kernel_table(model, n):
            genie = CompiledGenie(model, table, n, order, NEGLIGIBLE, wrapping)
            step = 16 * max(1, 2**17 // (sent_length(wrapping, n) * model.width))
            return genie, step, torch.get_num_threads()
    sums = partial(genie_sums, model, order=order, wrapping=wrapping)
    return sums, frames_at_once(model, 8 * n, device), 1


@torch.no_grad()
@without_autocast()
def measure_bit_channels(
    model: Model,
    source: Source,
    n: int,
    order: str,
    frames: int,
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None = None,
    wrapping: Wrapping | None = None,
    matching: Matching | None = None,
) -> BitChannels:
    """With a `matching`, those of the mother code."""
    device, source = generator.device, source.wrapped(wrapping)
    model, size = matched(model, matching), matching.size if matching else n
    genie = cache(lambda walked: _genie(walked, size, order, wrapping, device))
    step, draws = (_WORDS_AT_ONCE, 1) if model.layout.variable_length else genie(model)[1:]
    totals = torch.zeros(3, size, dtype=torch.float64, device=device)
    for done in range(0, frames, step * draws):
        starts = range(done, frames, step)[:draws]
        drawn = [source.draw(min(step, frames - start), n, generator) for start in starts]
        x, y = torch.cat([s.x for s in drawn]), torch.cat([s.y for s in drawn])
        y, _ = checked_outputs(model, y, sent_length(wrapping, n))
        x = matching.filled(x) if matching else x
        for part in model.parts(y, n, wrapping):
            totals += genie(part.model)[0](x[part.rows], part.y)
        if advance:
            advance(done + len(y), frames)
    errors, expected_errors, nats = totals.cpu().numpy()
    if np.isnan(nats).any():
        raise InputError("the model gives NaN on this channel's outputs")
    if errors[matching.carriers.max() if matching else -1] > frames / 2 + 4 * frames**0.5:
        raise InputError(
            "the model does worse than guessing on this channel; use one that was made for it "
            "(LLR() alone takes logits, log P(1)/P(0), not raw outputs)"
        )
    information = 1 - nats / (frames * math.log(2))
    return BitChannels(
        log_error_probabilities(errors, expected_errors, frames), information, frames
    )
