"""Measuring every bit channel with a genie, which tells the decoder the true earlier bits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends import choice
from neuralpolar.backends.interface import Genie, genie_program
from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import Matching
from neuralpolar.codes.wrapping import Wrapping, sent_length
from neuralpolar.devices import CPU, Batches, frames_in_a_batch, frames_in_a_draw
from neuralpolar.models.base import Model, check_values, checked_outputs, frames_at_once, is_suspect
from neuralpolar.models.matched import matched
from neuralpolar.modes import in_mode
from neuralpolar.seeds import undone_on_failure
from neuralpolar.tensors import without_autocast

_WORDS_AT_ONCE = 256
# Counted errors at which the count weighs as much as the model's own confidence.
_PRIOR_ERRORS = 20.0
# Expected errors below which a total rests on one or two samples, or on a saturated logit.
_RESOLUTION = 0.05
_FAINT_RESOLUTION = 2.0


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
        """The same measurements, in which the `unused` bits carry nothing."""
        is_unused = np.isin(np.arange(len(self.log_error)), unused)
        log_error = np.where(is_unused, -math.log(2), self.log_error)
        return BitChannels(log_error, np.where(is_unused, 0, self.information), self.frames)

    def frame_error_rates(self, ranking: np.ndarray) -> np.ndarray:
        """The FER under SC of the first 0, 1, ..., n bits, if their errors were independent."""
        survival = np.log1p(-np.exp(self.log_error[ranking]))
        return -np.expm1(np.concatenate([[-0.0], survival.cumsum()]))


def default_frames(model: Model, n: int) -> int:
    """The blocks to simulate: a few seconds' worth for a cheap model, and enough to rank by."""
    if model.layout.variable_length:
        return min(max(2**19 // n, 256), 16_384)
    return min(max(2**26 // (n * model.width), 2**22 // n, 256), 100_000)


def _draws(genie: Genie, model: Model, n: int, sent: int, device: torch.device) -> tuple[int, int]:
    """The frames in a draw, and the draws to give the genie at once.

    The draws do not depend on the number of threads or the free memory, so neither does the design.
    """
    if genie.backend == "numba":
        return 16 * max(1, 2**17 // (sent * model.width)), torch.get_num_threads()
    if device.type == "cpu":
        return frames_at_once(model, 8 * n, CPU), 1
    step = frames_in_a_draw(n)
    return step, max(1, frames_in_a_batch(sent, device) // step)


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
    """Simulate the bit channels of a code of length `n`, or of its mother code under `matching`."""
    device, source = generator.device, source.wrapped(wrapping)
    model, size = matched(model, matching), matching.size if matching else n
    program = genie_program(size, order, wrapping)
    genie = cache(lambda walked: choice.genie("auto", program, walked, device))
    step, draws = _WORDS_AT_ONCE, 1
    if not model.layout.variable_length:
        step, draws = _draws(genie(model), model, size, sent_length(wrapping, size), device)

    def sums_of(numbers: slice) -> Tensor:
        starts = range(0, frames, step)[numbers]
        with undone_on_failure(generator):
            drawn = [source.draw(min(step, frames - start), n, generator) for start in starts]
            x, y = torch.cat([s.x for s in drawn]), torch.cat([s.y for s in drawn])
            del drawn
            y, _ = checked_outputs(model, y, sent_length(wrapping, n))
            x = matching.filled(x) if matching else x
            with in_mode(checks=False):
                parts = model.parts(y, n, wrapping)
                sums = [genie(part.model)(x[part.rows], part.y) for part in parts]
            total = reduce(torch.add, sums)
            total = torch.cat([total.flatten(), is_suspect(model, y)[None]]).cpu().double()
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
    log_error = log_error_probabilities(errors, expected_errors, frames)
    return BitChannels(log_error, information, frames)


def log_error_probabilities(errors: np.ndarray, expected: np.ndarray, frames: int) -> np.ndarray:
    """Estimate log P(error) for every leaf.

    Args:
        errors: The wrong decisions that were counted.
        expected: The sum over frames of the model's own probability of being wrong.
        frames: The number of frames.
    """
    # The expected number varies far less than the count, but holds only for a calibrated model.
    # The count corrects it where there are enough errors, and bounds it below where there are few.
    totals = expected * (errors + _PRIOR_ERRORS) / (expected + _PRIOR_ERRORS)
    totals = np.maximum(totals, errors - np.sqrt(errors)).clip(1e-300, frames / 2)
    measured = np.log(totals / frames)

    implied = np.minimum(_implied_by_ancestors(totals, frames), -np.log(frames))
    faint = np.where(totals < _RESOLUTION, implied, np.maximum(measured, implied))
    return np.where(totals < _FAINT_RESOLUTION, faint, measured)


def _implied_by_ancestors(totals: np.ndarray, frames: int) -> np.ndarray:
    """Extrapolate each leaf from the nearest subtree around it that shows errors.

    That subtree's input is taken for an erasure channel with the same mean error rate over its
    leaves. An erasure probability z then becomes 2z - z^2 at a check node and z^2 at a bit node.
    """
    log_z = np.log([2 * totals.mean() / frames]).clip(max=0)
    while len(log_z) < len(totals):
        children = np.stack([log_z + np.log(2 - np.exp(log_z)), 2 * log_z], axis=1).ravel()
        subtrees = totals.reshape(len(children), -1)
        seen = np.log(2 * subtrees.mean(1) / frames).clip(max=0)
        log_z = np.where(subtrees.sum(1) < _FAINT_RESOLUTION, children, seen)
    return log_z - np.log(2)
