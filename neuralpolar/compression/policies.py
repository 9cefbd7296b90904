"""Leaf policies for sources. Like the model, they use only operations that round alike anywhere."""

import torch
from torch import Tensor

from neuralpolar.backends.program.tree import Node
from neuralpolar.backends.tensor.walk import Decision
from neuralpolar.codes.transform import transform_modulo
from neuralpolar.compression.model import SymbolModel
from neuralpolar.models.strict import total

UNTOLD = -1
_FAINTEST_PATH = 1e-200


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
