"""Recordings of a real link, split by time."""

import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from neuralpolar.channels.sources import Layout, Parts, Samples, Source
from neuralpolar.checks import InputError, positive_number
from neuralpolar.tensors import as_bits, as_tensor

PARTS = ("training", "design", "test")


class Recording(Source):
    """Part of a capture: bits ``[symbols, bits per symbol]`` and outputs ``[symbols, ...]``."""

    def __init__(self, name: str, x: Tensor, y: Tensor) -> None:
        self.name = name
        self.x, self.y = x, y
        self._layout = Layout(x.shape[1], tuple(y.shape[1:]), y.is_complex())

    def layout(self, generator: torch.Generator) -> Layout:
        return self._layout

    def frames_available(self, n: int) -> int:
        return len(self.x) // self._layout.block_shape(n)[0]

    def check_length(self, n: int) -> None:
        if not self.frames_available(n):
            raise InputError(
                f"the capture's {self.name} part has {self.x.numel()} bits, too few for a block of "
                f"{n}; use a shorter block, a longer capture or another channel.split"
            )

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        choices = len(self.x) - self._symbols(n) + 1
        starts = torch.randint(choices, (frames,), generator=generator, device=generator.device)
        return self._blocks(starts, n)

    def distinct(self, first: int, frames: int, n: int, generator: torch.Generator) -> Samples:
        numbers = torch.arange(first, first + frames, device=generator.device)
        return self._blocks(numbers * self._symbols(n), n)

    def shard(self, number: int, count: int) -> "Recording":
        """One of `count` consecutive pieces."""
        rows = slice(number * len(self.x) // count, (number + 1) * len(self.x) // count)
        return Recording(self.name, self.x[rows], self.y[rows])

    def _symbols(self, n: int) -> int:
        self.check_length(n)
        return self._layout.block_shape(n)[0]

    def _blocks(self, starts: Tensor, n: int) -> Samples:
        self.x, self.y = self.x.to(starts.device), self.y.to(starts.device)
        times = starts[:, None] + torch.arange(self._symbols(n), device=starts.device)
        return Samples(self.x[times].flatten(1)[:, :n], self.y[times])


class Capture:
    """Sent bits and received symbols, cut into consecutive training, design and test parts.

    Args:
        x: Bits, ``[T]`` or ``[T, bits per symbol]``.
        y: Outputs, ``[T]`` or ``[T, D]``, real or complex.
        split: The shares of the three parts.

    Attributes:
        reading: How a file's arrays became these, for the report.
    """

    def __init__(self, x: Any, y: Any, split: Sequence[float] = (0.6, 0.2, 0.2)) -> None:
        bits, outputs = _checked_arrays(x, y)
        self.fingerprint = fingerprint(outputs)
        self.reading: dict[str, Any] = {}
        self.spans = dict(zip(PARTS, spans(split, len(bits)), strict=True))
        self.parts = Parts(
            *(Recording(name, bits[a:b], outputs[a:b]) for name, (a, b) in self.spans.items())
        )
        for flaw in _flaws(bits):
            warnings.warn(
                f"the recorded bits are {flaw}. A model can guess such bits without the channel, "
                "so rates will be overstated; record uniform, independent bits",
                stacklevel=2,
            )


def _checked_arrays(x: Any, y: Any) -> tuple[Tensor, Tensor]:
    x, y = as_tensor("x", x), as_tensor("y", y)
    for name, array, second in ("x", x, "bits per symbol"), ("y", y, "D"):
        if array.ndim not in (1, 2) or not array.numel():
            raise InputError(f"{name} has shape {list(array.shape)}; expected [T] or [T, {second}]")
    if len(x) != len(y):
        raise InputError(
            f"x has shape {list(x.shape)} and y has shape {list(y.shape)}; both need one row a "
            "symbol, so reshape x to [T, bits per symbol] or y to [T, D]"
        )
    check_finite(y)
    return as_bits("x", x).reshape(len(x), -1), _as_floats(y)


def _as_floats(y: Any) -> Tensor:
    values = as_tensor("y", y)
    return values if values.is_floating_point() or values.is_complex() else values.double()


def fingerprint(y: Any) -> str:
    return hashlib.sha256(_as_floats(y).contiguous().numpy().tobytes()).hexdigest()[:16]


def check_finite(y: Any) -> None:
    broken = ~_as_floats(y).isfinite().reshape(len(y), -1).all(1)
    if broken.any():
        raise InputError(f"y is NaN or infinite at row {int(broken.nonzero()[0])}, counted from 0")


def spans(split: Sequence[float], length: int) -> list[tuple[int, int]]:
    if not isinstance(split, Sequence) or len(split) != len(PARTS):
        raise InputError(f"split={split!r} needs three shares: {', '.join(PARTS)}")
    shares = [positive_number("split", share) for share in split]
    if abs(sum(shares) - 1) > 1e-6:
        raise InputError(f"split={shares} sums to {sum(shares):g}; the shares must sum to 1")
    first, second = round(shares[0] * length), round((shares[0] + shares[1]) * length)
    return [(0, first), (first, second), (second, length)]


def _flaws(bits: Tensor) -> list[str]:
    """Plain departures from uniform, independent bits: large, and six standard errors out."""
    flaws = []
    ones = bits.double().mean(0)
    worst = int((ones - 0.5).abs().argmax())
    if abs(ones[worst] - 0.5) > max(0.02, 3 / len(bits) ** 0.5):
        column = f" in column {worst}" if len(ones) > 1 else ""
        flaws.append(f"biased: {ones[worst]:.1%}{column} are ones")

    signs = 2 * (bits - ones).flatten()
    spectrum = torch.fft.rfft(signs, 2 * len(signs))
    overlap = torch.arange(len(signs) - 1, 0, -1)
    correlation = torch.fft.irfft(spectrum.abs().square())[1 : len(signs)] / overlap
    plain = correlation.abs() > (6 / overlap.sqrt()).clamp(min=0.1)
    if plain.any():
        lag = int((correlation.abs() * overlap * plain).argmax())
        flaws.append(
            f"periodic or correlated: their correlation at a lag of {lag + 1} bits is "
            f"{correlation[lag]:.2f}"
        )
    return flaws
