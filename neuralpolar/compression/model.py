"""A source as a model for the walks, and what the sweep tells of its leaves."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import prime
from neuralpolar.compression.source import SymbolSource, check_source
from neuralpolar.decoding.sweep import leaves, sweep_block
from neuralpolar.design.densities import Leaves, evolve
from neuralpolar.design.error_estimates import log_error_probabilities
from neuralpolar.models.base import frames_at_once
from neuralpolar.models.strict import StrictTrellis
from neuralpolar.models.trellis import FLOOR

_SYMBOLS_IN_A_DESIGN = 2**23


class SymbolModel(StrictTrellis):
    """Its y is the side information. Symbols are int8."""

    def __init__(self, source: SymbolSource) -> None:
        super().__init__(check_source(source).states, prime("the number of symbols", source.q))
        sections = source.table.permute(2, 1, 0, 3)
        top = sections.amax((1, 2, 3), keepdim=True).clamp(min=FLOOR[torch.float64])
        self.sections = (sections / top).float().clamp(min=FLOOR[torch.float32]).contiguous()

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return self.sections.to(y.device)[y]

    def tiles(self, *arrays: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Arrays ``[frames, n]``, as many frames at a time as a sweep should take."""
        step = frames_at_once(self, arrays[0].shape[1], arrays[0].device)
        return zip(*(array.split(step) for array in arrays), strict=True)

    def leaves(self, x: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """u ``[n, frames]``, and each one's weights ``[n, frames, q]`` given those before it."""
        last = leaves(sweep_block(self, x.to(torch.int8), side))
        return last.bits[:, 0], self.weights(last.embeddings[:, 0])


def source_leaves(
    source: SymbolSource, n: int, masses: int, generator: torch.Generator | None
) -> Leaves:
    """By density evolution, or for a source with memory from samples."""
    model = SymbolModel(source)
    if source.states == 1:
        return evolve(source.table[0, :, :, 0].numpy(), n, masses)
    generator = generator or torch.Generator().manual_seed(0)
    frames, sums = max(256, _SYMBOLS_IN_A_DESIGN // n), torch.zeros(2, n, dtype=torch.float64)
    step = frames_at_once(model, n, generator.device)
    for first in range(0, frames, step):
        _, weights = model.leaves(*source.sample(min(step, frames - first), n, generator))
        pmfs = weights.double() / weights.double().sum(2, keepdim=True)
        errors = pmfs.scatter(2, pmfs.argmax(2, keepdim=True), 0)
        sums += torch.stack([torch.special.entr(pmfs), errors]).sum((2, 3)).cpu()
    nats, error = (sums / frames).numpy()
    if source.q == 2:
        error = np.exp(log_error_probabilities(frames * error, frames * error, frames))
    return Leaves(nats / np.log(2), error)
