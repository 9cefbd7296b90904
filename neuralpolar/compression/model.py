"""A source as a model for the walks, and what the sweep tells of its leaves."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.tensor.sweep import leaves, sweep_block
from neuralpolar.checks import block_length, prime, whole_number
from neuralpolar.compression.source import SymbolSource, check_source
from neuralpolar.design.bit_channels import log_error_probabilities
from neuralpolar.design.densities import evolve
from neuralpolar.devices import with_doubles
from neuralpolar.models.base import frames_at_once
from neuralpolar.models.strict import StrictTrellis
from neuralpolar.models.trellis import FLOOR

_SYMBOLS_IN_A_DESIGN = 2**23
_MOST_MASSES = 256


class SymbolModel(StrictTrellis):
    """A source as a trellis, whose y is the side information. Symbols are int8."""

    sections: Tensor

    def __init__(self, source: SymbolSource) -> None:
        super().__init__(check_source(source).states, prime("the number of symbols", source.q))
        sections = source.table.permute(2, 1, 0, 3)
        top = sections.amax((1, 2, 3), keepdim=True).clamp(min=FLOOR[torch.float64])
        self.sections = (sections / top).float().clamp(min=FLOOR[torch.float32]).contiguous()

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return self.sections.to(y.device)[y]

    def leaves(self, x: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """u ``[n, frames]``, and each one's weights ``[n, frames, q]`` given those before it."""
        last = leaves(sweep_block(self, x.to(torch.int8), side))
        return last.bits[:, 0], self.weights(last.embeddings[:, 0])


def leaf_errors(
    source: SymbolSource, n: int, masses: int, generator: torch.Generator | None
) -> np.ndarray:
    """Each leaf's error probability: by density evolution, or with memory from samples."""
    masses, n = whole_number("masses", masses, 2, _MOST_MASSES), block_length("n", n)
    model = SymbolModel(source)
    if source.states == 1:
        return evolve(source.table[0, :, :, 0].numpy(), n, masses).error
    generator = generator or torch.Generator().manual_seed(0)
    frames, expected = max(256, _SYMBOLS_IN_A_DESIGN // n), np.zeros(n)
    step = frames_at_once(model, n, generator.device)
    for first in range(0, frames, step):
        _, weights = model.leaves(*source.sample(min(step, frames - first), n, generator))
        pmfs = weights.to(with_doubles(weights.device)).double()
        pmfs = pmfs / pmfs.sum(2, keepdim=True)
        expected += pmfs.scatter(2, pmfs.argmax(2, keepdim=True), 0).sum((1, 2)).cpu().numpy()
    if source.q == 2:
        return np.exp(log_error_probabilities(expected, expected, frames))
    return expected / frames
