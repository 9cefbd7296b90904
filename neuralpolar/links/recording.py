"""The parts of a capture, as sources of samples."""

import torch
from torch import Tensor

from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Samples, Source
from neuralpolar.checks import InputError
from neuralpolar.devices import moved


class Recording(Source):
    """Part of a capture: bits ``[symbols, bits per symbol]`` and outputs ``[symbols, ...]``.

    If the labels are biased, `surprisals` has the bits in each of a symbol's bits.
    """

    def __init__(
        self, name: str, x: Tensor, y: Tensor, layout: Layout, surprisals: Tensor | None = None
    ) -> None:
        self.name = name
        self.x, self.y = x, y
        self._layout, self._surprisals = layout, surprisals
        self.entropy = 1.0 if surprisals is None else float(surprisals.mean())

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
        surprisals = None if self._surprisals is None else self._surprisals[rows]
        return Recording(self.name, self.x[rows], self.y[rows], self._layout, surprisals)

    def _symbols(self, n: int) -> int:
        self.check_length(n)
        return self._layout.block_shape(n)[0]

    def _blocks(self, starts: Tensor, n: int) -> Samples:
        self.x, self.y = self.x.to(starts.device), moved(self.y, starts.device)
        times = starts[:, None] + torch.arange(self._symbols(n), device=starts.device)
        x, y = self.x[times].flatten(1)[:, :n], self.y[times]
        if self._surprisals is None:
            return Samples(x, y)
        self._surprisals = self._surprisals.to(starts.device)
        return Samples(x, y, None, self._surprisals[times].mean(1))
