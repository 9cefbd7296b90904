"""Frame and bit error rates by simulation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, cast

import torch
from scipy.special import betaincinv
from torch import Tensor

from neuralpolar.channels.gaussian import AWGN
from neuralpolar.channels.sources import Simulation, Source
from neuralpolar.codes.bits import random_bits
from neuralpolar.codes.nr import NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.devices import Batches, Stopwatch
from neuralpolar.models.base import check_values, frames_at_once, is_suspect
from neuralpolar.models.llr import LLR
from neuralpolar.models.nodes import LogitNodes
from neuralpolar.models.prior import Paired
from neuralpolar.tensors import BULK, checked_by_caller, is_bulk

_Count = TypeVar("_Count", bound="ErrorCount")
_FIRST_BATCH = 64
_MOST_BITS_IN_A_BATCH, _MOST_FUSED_BITS = 2**22, 2**26
# For y, x, the message and the frozen values.
_FLOATS_OF_SAMPLES = 3


@dataclass(frozen=True)
class ErrorCount:
    """Errors in `frames` messages of `k` bits, and the time that decoding alone took."""

    k: int
    frames: int = 0
    frame_errors: int = 0
    bit_errors: int = 0
    seconds: float = 0.0

    def __add__(self: _Count, other: "ErrorCount") -> _Count:
        names = "frames", "frame_errors", "bit_errors", "seconds"
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

    @property
    def fer(self) -> float:
        return self.frame_errors / self.frames

    @property
    def ber(self) -> float:
        return self.bit_errors / max(self.frames * self.k, 1)

    @property
    def fer_interval(self) -> tuple[float, float]:
        """The 95 % Clopper-Pearson interval."""
        errors, correct = self.frame_errors, self.frames - self.frame_errors
        low = betaincinv(errors, correct + 1, 0.025) if errors else 0.0
        high = betaincinv(errors + 1, correct, 0.975) if correct else 1.0
        return float(low), float(high)


def count_errors(
    decoder: Decoder,
    source: Source,
    generator: torch.Generator,
    max_frames: int,
    min_frame_errors: int,
    own_frozen_values: bool = False,
    advance: Callable[[ErrorCount], None] | None = None,
) -> ErrorCount:
    """Decode until there are enough errors, `max_frames` frames, or no more recorded frames.

    By default this is the coset method: any word is a codeword for some frozen values, and the
    decoder is given those. With `own_frozen_values` or a shaped or 5G code, a simulated channel
    is sent the code's own codewords instead.
    """
    code, device = decoder.code, generator.device
    source = source.wrapped(code.wrapping)
    source.check_length(code.n)
    limit, count = int(min(max_frames, source.frames_available(code.n))), ErrorCount(code.k)
    batches = Batches(largest_batch(decoder, device))
    # A small batch takes a GPU as long as a large one.
    first = _FIRST_BATCH if device.type == "cpu" else max(_FIRST_BATCH, batches.size // 16)
    fused = None if own_frozen_values else _fused(decoder, source, device)
    while count.frames < limit and count.frame_errors < min_frame_errors:
        frames = min(max(first, _next_batch(count, min_frame_errors)), limit - count.frames)
        if fused and count.frames and (count.frames + frames) * code.n >= BULK:
            frames = min(frames, max(1, _MOST_FUSED_BITS // code.n))
            count += ErrorCount(code.k, frames, *fused(generator, frames))
        else:
            job = partial(count_batch, decoder, source, generator, own_frozen_values, count.frames)
            count += batches.first(frames, job)[1]
        if advance:
            advance(count)
    return count


def largest_batch(decoder: Decoder, device: torch.device) -> int:
    code, model = decoder.code, decoder.model
    if device.type == "cpu":
        return max(1, _MOST_BITS_IN_A_BATCH // code.length)
    walked = Paired(model, code.prior) if isinstance(code, ShapedCode) else model
    paths, n = 1 if decoder.adaptive else decoder.list_size, max(code.length, code.mother_length)
    return frames_at_once(walked, n, device, paths, _FLOATS_OF_SAMPLES)


@checked_by_caller()
def count_batch(
    decoder: Decoder,
    source: Source,
    generator: torch.Generator,
    own_frozen_values: bool,
    first: int,
    frames: int,
) -> ErrorCount:
    """The errors in the frames from number `first` on."""
    code, device = decoder.code, generator.device
    is_encoded = own_frozen_values or isinstance(code, ShapedCode | NRCode)
    if is_encoded and isinstance(source, Simulation):
        message, frozen = random_bits((frames, code.k), generator, device), None
        y = source.send(code.encode(message, generator=generator), generator)
    else:
        samples = source.distinct(first, frames, code.n, generator)
        (message, frozen), y = code.split(samples.x), samples.y
    for _ in range(0 if first else 2):  # planning and compiling are no part of the speed
        decoder(y[:1], None if frozen is None else frozen[:1])
    with (clock := Stopwatch(device)):
        decoded = decoder(y, frozen)
    return ErrorCount(code.k, frames, *_errors(decoder, y, decoded, message), clock.seconds)


def _fused(decoder: Decoder, source: Source, device: torch.device) -> Callable[..., Any] | None:
    """`Trials`, if this is SC for a plain code on AWGN."""
    code, model = decoder.code, decoder.model
    extras = code.systematic, code.wrapping, code.matched, source.process
    kinds = type(decoder), type(code), type(model), type(getattr(source, "channel", None))
    if any(extras) or kinds != (Decoder, PolarCode, LLR, AWGN) or decoder.list_size > 1:
        return None
    if device.type != "cpu" or code.n < 32 or not 0 < code.k < code.n:
        return None
    kernel, spec = decoder.compiled(model, 1), model.node_spec()
    if kernel.backend != "numba" or not (isinstance(spec, LogitNodes) and spec.reads_outputs):
        return None
    from neuralpolar.backends.numba.trials import Trials  # Numba loads slowly

    return Trials(cast(Any, kernel), code, cast(Any, source).channel.noise_var)


def _errors(decoder: Decoder, y: Tensor, decoded: Tensor, sent: Tensor) -> tuple[int, int]:
    """The wrong frames and the wrong bits. On a GPU, the host waits only here, and checks y."""
    if is_bulk(sent):
        from neuralpolar.kernels.standalone.coding import differences  # Numba loads slowly

        return differences(decoded.contiguous().numpy(), sent.contiguous().numpy())
    counts = (decoded != sent).sum(1)
    found = (counts > 0).sum(), counts.sum(), is_suspect(decoder.model, y).long()
    frames, bits, needs_a_look = torch.stack(found).tolist()
    if needs_a_look:
        check_values(decoder.model, y.cpu())
    return frames, bits


def _next_batch(count: ErrorCount, min_frame_errors: int) -> int:
    """Grow the batches, but not far past what the missing errors should take."""
    needed = (min_frame_errors - count.frame_errors) * count.frames // max(count.frame_errors, 1)
    return min(3 * count.frames, needed)
