"""Measuring every bit channel with a genie, which tells the decoder the true earlier bits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.tensor.sweep import NEGLIGIBLE, genie_sums
from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import Matching
from neuralpolar.codes.wrapping import Wrapping, sent_length
from neuralpolar.design.error_estimates import log_error_probabilities
from neuralpolar.devices import CPU, Batches
from neuralpolar.models.base import Model, check_values, checked_outputs, frames_at_once, is_suspect
from neuralpolar.models.matched import matched
from neuralpolar.tensors import checked_by_caller, without_autocast

_WORDS_AT_ONCE = 256
_BITS_IN_A_DRAW = 2**21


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

    The draws do not depend on the number of threads or the free memory, so neither does the design.
    """
    if device.type == "cpu":
        from neuralpolar.backends.numba.decoder import CompiledGenie, kernel_table

        if table := kernel_table(model, n):
            genie = CompiledGenie(model, table, n, order, NEGLIGIBLE, wrapping)
            step = 16 * max(1, 2**17 // (sent_length(wrapping, n) * model.width))
            return genie, step, torch.get_num_threads()
    sums, step = (
        partial(genie_sums, model, order=order, wrapping=wrapping),
        frames_at_once(model, 8 * n, CPU),
    )
    if device.type == "cpu":
        return sums, step, 1
    batches = Batches(frames_at_once(model, 2 * sent_length(wrapping, n), device, besides=4))

    def in_batches(x: Tensor, y: Tensor) -> Tensor:
        return reduce(torch.add, batches.map(len(x), lambda rows: sums(x[rows], y[rows])))

    step = max(1, _BITS_IN_A_DRAW // n)
    return in_batches, step, max(1, batches.size // step)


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

    def sums_of(numbers: slice) -> Tensor:
        starts, state = range(0, frames, step)[numbers], generator.get_state()
        try:
            drawn = [source.draw(min(step, frames - start), n, generator) for start in starts]
            x, y = torch.cat([s.x for s in drawn]), torch.cat([s.y for s in drawn])
            del drawn
            y, _ = checked_outputs(model, y, sent_length(wrapping, n))
            x = matching.filled(x) if matching else x
            with checked_by_caller():
                found = [
                    genie(own.model)[0](x[own.rows], own.y) for own in model.parts(y, n, wrapping)
                ]
            total = reduce(torch.add, found)
            total = torch.cat([total.flatten(), is_suspect(model, y)[None]]).cpu().double()
        except BaseException:
            generator.set_state(state)  # a smaller batch then draws the same frames
            raise
        if total[-1]:
            check_values(model, y)
        if advance:
            advance(starts[0] + len(y), frames)
        return total[:-1].view(3, size)

    totals = Batches(draws).map(-(-frames // step), sums_of)
    errors, expected_errors, nats = reduce(torch.add, totals).numpy()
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
