"""The decoders of a deletion channel whose law is known."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.base import PADDING, Channel
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import layout_of
from neuralpolar.checks import InputError
from neuralpolar.codes.wrapping import Wrapping, input_block
from neuralpolar.deletion.channels import Deletion, InsertionDeletion
from neuralpolar.deletion.drift import DriftModel, Edges
from neuralpolar.deletion.drift_band import Band, Grid, drift_range
from neuralpolar.deletion.pileup import Pileup
from neuralpolar.devices import precision
from neuralpolar.models.base import Part, check_values


class WholeWord(DriftModel):
    """The decoder of "Stronger Polarization for the Deletion Channel" by Arava and Tal."""

    def __init__(self, channel: Channel, process: InputProcess | None, tolerance: float) -> None:
        reach = channel.log_edges(torch.zeros(1, 1)).shape[-1] - 1
        super().__init__(reach, process, tolerance, layout_of(channel))
        self.channel, self.alphabet_size = channel, channel.alphabet_size

    def log_edges(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return self.channel.log_edges(y.to(dtype))

    def cluster_edges(self, y: Tensor, steps: int, dtype: torch.dtype) -> Iterator[Edges]:
        """A single read has its exact trellis, unless it is too long to have come from the law."""
        channel, lengths = cast(InsertionDeletion, self.channel), (y != PADDING).sum(2)
        is_alone = ((lengths > 0).sum(1) < 2) & (lengths.sum(1) <= self.reach * steps)
        if len(rows := is_alone.nonzero()[:, 0]):
            read = y[rows].amax(1)[:, : self.reach * steps]
            yield Edges(rows, self.log_edges(read, dtype), lengths[rows].sum(1))
        if len(rows := (~is_alone).nonzero()[:, 0]):
            rates = channel.insertion, channel.deletion, channel.substitution
            pileup = Pileup.of(y[rows], steps, self.letters, rates)
            edges = pileup.log_edges(pileup.summed(pileup.ratios), 2)
            yield Edges(rows, edges.to(dtype), pileup.lengths)


class Segmented(WholeWord):
    """The earlier decoder: it cuts y at the guard bands, and gives each block its own trellis.

    See "Polar Codes for the Deletion Channel: Weak and Strong Polarization" by Tal, Pfister, Fazeli
    and Vardy. A block that is cut too long to have been sent counts as erased.

    Args:
        channel: A `Deletion` channel.
        process: The input, if it is not uniform.
    """

    def __init__(self, channel: Deletion, process: InputProcess | None = None) -> None:
        if not isinstance(channel, Deletion):
            raise InputError("the segmented decoder is for the deletion channel alone")
        super().__init__(channel, process, 0)

    def parts(
        self, y: Tensor, n: int, wrapping: Wrapping | None, wide: bool = False
    ) -> Iterator[Part]:
        check_values(self, y)
        block = input_block(wrapping, n)
        count = self._frames_at_once(min(block, 64), n)
        for first in range(0, len(y), count):
            rows = torch.arange(first, min(first + count, len(y)), device=y.device)
            words, lengths = _trimmed_blocks(y[rows], n // block, block)
            edges = self.log_edges(words, precision(wide, y))
            # Before the first 1 and after the last, a 0 vanishes whether it is deleted or not.
            every = torch.arange(len(words), device=y.device)
            edges[:, 0, 0, 0] = edges[every, lengths.clamp(max=block), 0, 0] = 0
            drifts = drift_range(lengths, block, edges.shape[-1] - 1, True)
            grid = Grid(edges, lengths, block, drifts)
            band = Band(grid, self.process, np.arange(block), block, 0)
            self._frames_at_once(width := int(band.widths.max()), n)
            sections = band.log_sections(every, width)
            yield self._part(rows, sections.view(len(rows), n, *sections.shape[2:]))


def _trimmed_blocks(y: Tensor, blocks: int, size: int) -> tuple[Tensor, Tensor]:
    """Strip the zeros from both ends, cut in the middle, and repeat.

    Returns:
        The first `size` outputs of each block, ``[frames * blocks, size]``, and its length.
    """
    y = pad(y, (0, size + 1), value=PADDING)
    width, is_one = y.shape[1], y == 1
    index = torch.arange(width, device=y.device)
    next_one = torch.where(is_one, index, width - size - 1).flip(1).cummin(1).values.flip(1)
    past_one = pad(torch.where(is_one, index + 1, 0).cummax(1).values, (1, 0))
    start, stop = torch.zeros_like(next_one[:, :1]), (y != PADDING).sum(1, keepdim=True)
    while True:
        start = next_one.gather(1, start)
        stop = past_one.gather(1, stop).maximum(start)
        if start.shape[1] == blocks:
            break
        middle = (start + stop) // 2
        start = torch.stack([start, middle], dim=2).flatten(1)
        stop = torch.stack([middle, stop], dim=2).flatten(1)
    words = y.gather(1, (start[..., None] + index[:size]).flatten(1))
    return words.view(-1, size), (stop - start).flatten()
