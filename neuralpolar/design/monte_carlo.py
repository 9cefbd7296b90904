"""Code design by simulation: measure every bit channel with a genie, and keep the best."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from neuralpolar.channels.sources import Source, as_source
from neuralpolar.checks import InputError, block_length, one_of, positive_number, whole_number
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.transform import ORDERS
from neuralpolar.decoding.decoder import MAX_LIST_SIZE, Decoder
from neuralpolar.decoding.shaped_code import SHAPINGS
from neuralpolar.design import candidates
from neuralpolar.design.bit_channels import BitChannels, default_frames, measure_bit_channels
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.models.base import Model, check_model
from neuralpolar.models.exact import prior_of

_ERRORS_IN_A_TRIAL = 200


@dataclass(frozen=True)
class Request:
    """The arguments of `design_code` that describe the code, checked by `checked`."""

    n: int
    k: int | None
    target_fer: float | None
    crc: CRC | None
    order: str
    frames: int | None
    list_size: int
    shaping: str

    @property
    def rate(self) -> float | None:
        return None if self.k is None else self.k / self.n

    @classmethod
    def checked(
        cls,
        n: Any,
        k: Any,
        target_fer: Any,
        crc: Any,
        order: Any,
        frames: Any,
        list_size: Any,
        shaping: Any,
    ) -> "Request":
        n, crc = block_length("n", n), as_crc(crc)
        if (k is None) == (target_fer is None):
            raise InputError("give exactly one of k and target_fer")
        check_bits = crc.length if crc else 0
        if whole_number("k", k or 0) + check_bits > n:
            extra = f" plus {check_bits} CRC bits" if crc else ""
            raise InputError(f"k={k or 0}{extra} is more than the block length {n} can carry")
        return cls(
            n,
            None if k is None else whole_number("k", k),
            None if target_fer is None else positive_number("target_fer", target_fer, 1),
            crc,
            one_of("order", order, ORDERS),
            None if frames is None else whole_number("frames", frames, 1),
            whole_number("list_size", list_size, 1, MAX_LIST_SIZE),
            one_of("shaping", shaping, SHAPINGS),
        )

    def check_suits(self, model: Model) -> None:
        check_model(model, self.order)
        if model.process and self.order == "natural":
            raise InputError("a shaped code has order='bit_reversed', not 'natural'")
        if self.target_fer is not None and (model.process or self.list_size > 1):
            raise InputError(
                "a target FER can be predicted only for uniform input and no list; give k or a rate"
            )


@dataclass(frozen=True)
class Design:
    """A code and the measurements behind it.

    Attributes:
        prior: For a shaped code, the bit channels without y.
        trial: The errors of this code, if several were tried.
    """

    code: PolarCode
    bit_channels: BitChannels
    prior: BitChannels | None = None
    trial: ErrorCount | None = None
    list_size: int = 1

    @property
    def information(self) -> np.ndarray:
        """What y tells of each u_i, in bits."""
        return self.bit_channels.information - (self.prior.information if self.prior else 0)

    @property
    def predicted_fer(self) -> float:
        if self.trial:
            return self.trial.fer
        return float(self.bit_channels.frame_error_rates()[len(self.code.info_set)])

    @property
    def forecast(self) -> str:
        decoding = "without a list" if self.list_size == 1 else f"with a list of {self.list_size}"
        if self.trial:
            return (
                f"{self.trial.frame_errors} errors in {self.trial.frames} trial frames {decoding}"
            )
        return f"predicted FER {self.predicted_fer:.2g} {decoding}"


def design(
    model: Model,
    source: Source,
    request: Request,
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None = None,
) -> Design:
    """`design_code`, with the measurements behind the code."""
    request.check_suits(model)
    n, crc, order = request.n, request.crc, request.order
    frames = request.frames or default_frames(model, n)
    size = (request.k or 0) + (crc.length if crc else 0)
    measured = measure_bit_channels(model, source, n, order, frames, generator, advance)
    if request.target_fer is not None:
        size = _size_for_target(measured, request.target_fer, size, source.frames_available(n))

    seed, prior = None if source.symmetric else generator.initial_seed(), None
    codes: Sequence[PolarCode]
    if model.process:
        prior = measure_bit_channels(prior_of(model), source, n, order, frames, generator, advance)
        shaped = [
            candidates.shaped_code(
                ranked[:size], prior, model.process, crc, request.shaping, generator
            )
            for ranked in candidates.shaped_rankings(measured, prior)
        ]
        codes = candidates.faithful(shaped, generator)
    elif request.list_size > 1:
        codes = [
            PolarCode(n, ranked[:size], order, crc, seed)
            for ranked in candidates.list_rankings(measured)
        ]
    else:
        return Design(PolarCode(n, measured.best_first()[:size], order, crc, seed), measured)

    trials: dict[PolarCode, ErrorCount] = {}
    state = generator.get_state()
    for code in dict.fromkeys(codes):
        if advance:
            advance(len(trials), len(codes))
        decoder = Decoder(code, model, request.list_size)
        generator.set_state(state)  # the same noise for all makes the comparison sharper
        trials[code] = count_errors(decoder, source, generator, -(-frames // 4), _ERRORS_IN_A_TRIAL)
    best = min(trials, key=lambda code: trials[code].fer)
    return Design(best, measured, prior, trials[best], request.list_size)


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
    list_size: int = 1,
    shaping: str = "most_likely",
) -> PolarCode:
    """Design the code that suits `model` on `channel`, from samples of the channel.

    The frozen values are pseudo-random, unless the channel is known to be symmetric and memoryless.
    A model with an input process gets a `ShapedCode`.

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
        list_size: The list to design for. Several codes are then tried with it.
        shaping: For a shaped code: "most_likely" or "shared".
    """
    check_model(model)
    if generator is None:
        held = next(iter([*model.parameters(), *model.buffers()]), torch.empty(0))
        generator = torch.Generator(held.device).manual_seed(0)
    request = Request.checked(n, k, target_fer, crc, order, frames, list_size, shaping)
    return design(model, as_source(channel, model.process), request, generator).code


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
