"""A source as a model for the walks, and their leaf policies. All of it rounds alike anywhere."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.program.program import Node
from neuralpolar.backends.tensor.sweep import leaves, sweep_block
from neuralpolar.backends.tensor.walk import Decision
from neuralpolar.checks import block_length, prime, whole_number
from neuralpolar.codes.transform import transform_modulo
from neuralpolar.compression.source import SymbolSource, check_source
from neuralpolar.design.bit_channels import log_error_probabilities
from neuralpolar.design.densities import evolve
from neuralpolar.devices import with_doubles
from neuralpolar.models.base import frames_at_once
from neuralpolar.models.strict import StrictTrellis, total
from neuralpolar.models.trellis import FLOOR

_SYMBOLS_IN_A_DESIGN = 2**23
_MOST_MASSES = 256
UNTOLD = -1
_FAINTEST_PATH = 1e-200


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


def design_frames(n: int) -> int:
    return max(256, _SYMBOLS_IN_A_DESIGN // n)


def leaf_errors(
    source: SymbolSource, n: int, masses: int, generator: torch.Generator | None
) -> np.ndarray:
    """Each leaf's error probability: by density evolution, or with memory from samples."""
    masses, n = whole_number("masses", masses, 2, _MOST_MASSES), block_length("n", n)
    model = SymbolModel(source)
    if source.states == 1:
        return evolve(source.table[0, :, :, 0].numpy(), n, masses).error
    generator = generator or torch.Generator().manual_seed(0)
    frames, expected = design_frames(n), np.zeros(n)
    step = frames_at_once(model, n, generator.device)
    for first in range(0, frames, step):
        _, weights = model.leaves(*source.sample(min(step, frames - first), n, generator))
        pmfs = weights.to(with_doubles(weights.device)).double()
        pmfs = pmfs / pmfs.sum(2, keepdim=True)
        expected += pmfs.scatter(2, pmfs.argmax(2, keepdim=True), 0).sum((1, 2)).cpu().numpy()
    if source.q == 2:
        return np.exp(log_error_probabilities(expected, expected, frames))
    return expected / frames


class Likeliest:
    """SC decoding. `told` is u ``[n, frames]``, and `UNTOLD` where the decoder must decide."""

    def __init__(self, model: SymbolModel, told: Tensor) -> None:
        self.model, self.told = model, told

    def known(self, node: Node) -> Decision | None:
        return self._word(node) if node.is_frozen else None

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        if node.is_frozen:
            return self._word(node)
        told, best = self.told[node.start], self.model.weights(embeddings).argmax(2)
        return Decision(torch.where(told == UNTOLD, best.to(told.dtype), told))

    def _word(self, node: Node) -> Decision:
        u = self.told[node.start : node.start + node.size]
        return Decision(transform_modulo(u, self.model.q, inverse=True))


class LikeliestPaths:
    """List decoding, on a tree with every leaf. Path p of frame f is column ``f * paths + p``.

    With the `truth`, u ``[n, frames]``, it is the compressor's mirror: where the true path would
    leave the list, it enters the true symbol in `told`, and every path takes that symbol.

    Attributes:
        scores: Each path's probability over the best one's, ``[frames, paths]``.
        true_path: For a mirror, the place of the truth in each frame's list.
    """

    def __init__(
        self, model: SymbolModel, told: Tensor, list_size: int, truth: Tensor | None = None
    ) -> None:
        self.model, self.told, self.list_size, self.truth = model, told, list_size, truth
        self.scores = torch.ones(told.shape[1], 1, dtype=torch.float64, device=told.device)
        self.true_path = torch.zeros_like(self.scores, dtype=torch.long)
        self._frame = torch.arange(told.shape[1], device=told.device)[:, None]
        self._symbols = torch.arange(model.q, device=told.device)

    def known(self, node: Node) -> None:
        return None

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        (frames, paths), q = self.scores.shape, self.model.q
        weights = self.model.weights(embeddings).double().reshape(frames, paths, q)
        scores = weights * (self.scores / total(weights))[..., None]
        told = self.told[node.start, :, None]
        if node.is_frozen:
            self._keep(scores.gather(2, told.long()[:, None].expand(-1, paths, 1))[..., 0])
            return Decision(told.expand(-1, paths).reshape(1, -1))
        best, chosen = self._ranked(scores, told)
        if self.truth is not None:
            symbol = self.truth[node.start, :, None]
            wanted = self.true_path * q + symbol
            if (is_lost := (chosen != wanted).all(1, keepdim=True)).any():
                told.copy_(torch.where(is_lost, symbol, told))
                best, chosen = self._ranked(scores, told)
            self.true_path = (chosen == wanted).byte().argmax(1, keepdim=True)
        self._keep(best)
        origin = chosen // q + paths * self._frame
        return Decision((chosen % q).to(told.dtype).view(1, -1), origin.flatten())

    def _ranked(self, scores: Tensor, told: Tensor) -> tuple[Tensor, Tensor]:
        is_barred = (told != UNTOLD) & (told != self._symbols)
        allowed = scores.masked_fill(is_barred[:, None], 0).flatten(1)
        best, chosen = allowed.sort(dim=1, descending=True, stable=True)
        return best[:, : self.list_size], chosen[:, : self.list_size]

    def _keep(self, scores: Tensor) -> None:
        self.scores = (scores / scores.amax(1, keepdim=True)).clamp_(min=_FAINTEST_PATH)
