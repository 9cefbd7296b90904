"""Code design by simulation: measure every bit channel with a genie, and keep the best."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.sources import Source, as_source
from neuralpolar.checks import InputError, block_length, one_of, positive_number, whole_number
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.transform import ORDERS
from neuralpolar.decoding.sweep import NEGLIGIBLE, genie_sums
from neuralpolar.design.error_estimates import log_error_probabilities
from neuralpolar.models.base import Model, check_model, checked_outputs, frames_at_once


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


@dataclass(frozen=True)
class Design:
    code: PolarCode
    bit_channels: BitChannels

    @property
    def predicted_fer(self) -> float:
        return float(self.bit_channels.frame_error_rates()[len(self.code.info_set)])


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


def design(
    model: Model,
    source: Source,
    n: int,
    k: int | None,
    target_fer: float | None,
    crc: CRC | str | int | None,
    order: str,
    frames: int | None,
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None = None,
) -> Design:
    """`design_code`, with the measurements behind the code."""
    check_model(model, one_of("order", order, ORDERS))
    n, crc = block_length("n", n), as_crc(crc)
    if (k is None) == (target_fer is None):
        raise InputError("give exactly one of k and target_fer")
    frames = default_frames(model, n) if frames is None else whole_number("frames", frames, 1)
    size = carried_bits("k", 0 if k is None else k, n, crc)
    if target_fer is not None:
        target_fer = positive_number("target_fer", target_fer, 1)

    measured = measure_bit_channels(model, source, n, order, frames, generator, advance)
    if target_fer is not None:
        size = _size_for_target(measured, target_fer, size, source.frames_available(n))
    seed = None if source.symmetric else generator.initial_seed()
    return Design(PolarCode(n, measured.best_first()[:size], order, crc, seed), measured)


def design_code(
    model: Model,
    channel: Callable[..., Any],
    n: int,
    k: int | None = None,
    *,
    target_fer: float | None = None,
    crc: CRC | str | int | None = None,
    order: str = "bit_reversed",
    frames: int | None = None,
    generator: torch.Generator | None = None,
) -> PolarCode:
    """Design the code that suits `model` on `channel`, from samples of the channel.

    The frozen values are pseudo-random, unless the channel is known to be symmetric and memoryless.

    Args:
        model: The model that will decode.
        channel: Any callable x -> y.
        n: The block length.
        k: The number of message bits.
        target_fer: In place of `k`: take as many bits as keep the FER under SC below this.
        crc: A CRC, whose bits come on top of `k`.
        order: The bit order.
        frames: The number of blocks to simulate.
        generator: Draws them, on its device. By default it has seed 0, on the model's device.
    """
    check_model(model)
    if generator is None:
        held = next(iter([*model.parameters(), *model.buffers()]), torch.empty(0))
        generator = torch.Generator(held.device).manual_seed(0)
    return design(model, as_source(channel), n, k, target_fer, crc, order, frames, generator).code


def carried_bits(name: str, k: int, n: int, crc: CRC | None) -> int:
    """The size of the information set for `k` message bits."""
    check_bits = crc.length if crc else 0
    if whole_number(name, k) + check_bits > n:
        extra = f" plus {check_bits} CRC bits" if crc else ""
        raise InputError(f"{name}={k}{extra} is more than the block length {n} can carry")
    return int(k) + check_bits


def _size_for_target(measured: BitChannels, target: float, check_bits: int, distinct: float) -> int:
    size = int(np.searchsorted(measured.frame_error_rates(), target, side="right")) - 1
    if size <= check_bits:
        raise InputError(
            f"no message bit is reliable enough for target_fer={target:g} at this length; "
            "use a longer code or a higher target"
        )
    evidence = int(min(measured.frames, distinct))
    if target * evidence < 5:
        warnings.warn(
            f"{evidence} blocks are too few to measure target_fer={target:g}, so the design rests "
            f"on extrapolation; {math.ceil(5 / target)} blocks would measure it",
            stacklevel=2,
        )
    return size
