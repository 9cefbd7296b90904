"""Frame and bit error rates by simulation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch
from scipy.special import betaincinv

from neuralpolar.backends.choice import keeping_to
from neuralpolar.backends.interface import Sampler, UnsupportedError
from neuralpolar.backends.kernels import FEW_FRAMES
from neuralpolar.channels.gaussian import AWGN
from neuralpolar.channels.sources import Source
from neuralpolar.codes.polar import PolarCode, matching_of
from neuralpolar.decoding.decoder import Decoder, executable_for
from neuralpolar.devices import Batches, FrameTooLargeError, Stopwatch, frames_in_a_batch
from neuralpolar.evaluation.replay import with_own_words
from neuralpolar.evaluation.sampling import sampler_for
from neuralpolar.models.base import check_values, is_suspect
from neuralpolar.models.llr import LLR
from neuralpolar.modes import in_mode
from neuralpolar.seeds import undone_on_failure
from neuralpolar.tensors import BULK

if TYPE_CHECKING:
    from neuralpolar.backends.numba.trials import Trials

_Count = TypeVar("_Count", bound="ErrorCount")
_FIRST_BATCH = 64
_MOST_BITS_IN_A_BATCH, _MOST_FUSED_BITS = 2**22, 2**26
_FIRST_BITS_ON_A_GPU, _MOST_BITS_ON_A_GPU = 2**22, 2**31


@dataclass(frozen=True)
class ErrorCount:
    """Errors in `frames` messages of `k` bits, and the time that decoding alone took."""

    k: int
    frames: int = 0
    frame_errors: int = 0
    bit_errors: int = 0
    seconds: float = 0.0

    def __add__(self: _Count, other: "ErrorCount") -> _Count:
        return replace(
            self,
            frames=self.frames + other.frames,
            frame_errors=self.frame_errors + other.frame_errors,
            bit_errors=self.bit_errors + other.bit_errors,
            seconds=self.seconds + other.seconds,
        )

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


@torch.no_grad()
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
    is sent the code's own codewords instead. A recording replays a shaped code's.
    """
    code, device = decoder.code, generator.device
    source = source.wrapped(code.wrapping)
    source.check_length(code.n)
    decoder, source = with_own_words(decoder, source, generator)
    limit, count = int(min(max_frames, source.frames_available(code.n))), ErrorCount(code.k)
    # Nothing here depends on a GPU's memory. Only the parts in which it takes a batch do.
    first, most = _FIRST_BATCH, max(1, _MOST_BITS_IN_A_BATCH // code.length)
    size = most
    if device.type != "cpu":  # a small batch takes it as long as a large one
        first = max(first, _FIRST_BITS_ON_A_GPU // (code.length * decoder.list_size))
        most = max(1, _MOST_BITS_ON_A_GPU // code.length)
        size = frames_in_a_batch(code.length, device)
    with keeping_to(decoder.backend):
        sampler, batches = sampler_for(code, source, generator, own_frozen_values), Batches(size)
    fused = None if own_frozen_values else _fused(decoder, source, device)
    while count.frames < limit and count.frame_errors < min_frame_errors:
        frames = min(max(first, _next_batch(count, min_frame_errors)), limit - count.frames)
        parts: Iterable[ErrorCount]
        if fused and count.frames and (count.frames + frames) * code.n >= BULK:
            frames = min(frames, max(1, _MOST_FUSED_BITS // code.n))
            parts = [ErrorCount(code.k, frames, *fused(generator, frames))]
        else:
            job = partial(_count_part, decoder, sampler, generator, count.frames)
            parts = batches.map(min(frames, most), job)
        try:
            for part in parts:
                count += part
                if advance:
                    advance(count)
        except (UnsupportedError, FrameTooLargeError):  # a GPU refuses the sampler's kernel
            if sampler.backend == "torch":
                raise
            with keeping_to("torch"):
                sampler = sampler_for(code, source, generator, own_frozen_values)
            batches = Batches(size)
    return count


@in_mode(checks=False)
def _count_part(
    decoder: Decoder, sampler: Sampler, generator: torch.Generator, done: int, rows: slice
) -> ErrorCount:
    """The errors in some frames of the batch that starts at number `done`."""
    first, frames = done + rows.start, rows.stop - rows.start
    with undone_on_failure(generator):
        sent = sampler.draw(first, frames)
        few = slice(FEW_FRAMES + 1)  # fewer would take another kernel than a batch does
        for _ in range(0 if first else 2):  # planning and compiling are no part of the speed
            decoder(sent.y[few], None if sent.frozen is None else sent.frozen[few])
        with (clock := Stopwatch(generator.device)):
            decoded = decoder(sent.y, sent.frozen)
        errors = sampler.errors(decoded, sent.message)
        # On a GPU the host waits only for the counts, so the check of y comes with them.
        if not sent.y.is_cpu and (sent.may_hold_nan or decoder.model.alphabet_size):
            errors = torch.cat([errors, is_suspect(decoder.model, sent.y)[None]])
    wrong_frames, wrong_bits, *is_doubtful = errors.tolist()
    if any(is_doubtful):
        check_values(decoder.model, sent.y.cpu())
    return ErrorCount(decoder.code.k, frames, wrong_frames, wrong_bits, clock.seconds)


def _fused(decoder: Decoder, source: Source, device: torch.device) -> "Trials | None":
    """One kernel that draws, decodes and counts, if this is SC for a plain code on AWGN."""
    code, model, channel = decoder.code, decoder.model, source.channel
    kinds = type(decoder), type(code), type(model), type(channel)
    if kinds != (Decoder, PolarCode, LLR, AWGN) or decoder.list_size > 1:
        return None
    if code.systematic or code.wrapping or matching_of(code) or source.process:
        return None
    if device.type != "cpu" or code.n < 32 or not 0 < code.k < code.n:
        return None
    kernel, spec = executable_for(decoder), model.node_spec()
    if kernel.backend != "numba" or not (spec and spec.reads_outputs):
        return None
    from neuralpolar.backends.numba.trials import Trials  # Numba loads slowly

    return Trials(cast(Any, kernel), code, cast(AWGN, channel).noise_var)


def _next_batch(count: ErrorCount, min_frame_errors: int) -> int:
    """Grow the batches, but not far past what the missing errors should take."""
    needed = (min_frame_errors - count.frame_errors) * count.frames // max(count.frame_errors, 1)
    return min(3 * count.frames, needed)
