"""Frame and bit error rates by simulation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from neuralpolar.channels.sources import Simulation, Source
from neuralpolar.codes.nr import NRCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.tensors import now, random_bits

_Count = TypeVar("_Count", bound="ErrorCount")
_FIRST_BATCH = 64
_MOST_BITS_IN_A_BATCH = 2**22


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
    code = decoder.code
    source = source.wrapped(code.wrapping)
    source.check_length(code.n)
    limit = int(min(max_frames, source.frames_available(code.n)))
    count, is_encoded = (
        ErrorCount(code.k),
        own_frozen_values or isinstance(code, ShapedCode | NRCode),
    )
    while count.frames < limit and count.frame_errors < min_frame_errors:
        frames = min(_next_batch(count, min_frame_errors, code.length), limit - count.frames)
        if is_encoded and isinstance(source, Simulation):
            message, frozen = random_bits((frames, code.k), generator, generator.device), None
            y = source.send(code.encode(message, generator=generator), generator)
        else:
            samples = source.distinct(count.frames, frames, code.n, generator)
            (message, frozen), y = code.split(samples.x), samples.y

        for _ in range(0 if count.frames else 2):  # planning and compiling are no part of the speed
            decoder(y[:1], None if frozen is None else frozen[:1])
        start = now(generator.device)
        decoded = decoder(y, frozen)
        seconds = now(generator.device) - start
        count += ErrorCount(code.k, frames, *_errors(decoded, message), seconds)
        if advance:
            advance(count)
    return count


def _errors(decoded: Tensor, sent: Tensor) -> tuple[int, int]:
    """The wrong frames and the wrong bits."""
    if decoded.is_cpu:  # NumPy counts several times faster
        wrong = decoded.numpy() != sent.numpy()
        return int(np.count_nonzero(wrong.any(1))), int(np.count_nonzero(wrong))
    counts = (decoded != sent).sum(1)
    return int(counts.count_nonzero()), int(counts.sum())


def _next_batch(count: ErrorCount, min_frame_errors: int, n: int) -> int:
    """Grow the batches, but not far past what the missing errors should take."""
    needed = (min_frame_errors - count.frame_errors) * count.frames // max(count.frame_errors, 1)
    size = max(_FIRST_BATCH, min(3 * count.frames, needed))
    return min(size, max(1, _MOST_BITS_IN_A_BATCH // n))
