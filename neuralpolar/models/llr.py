"""The classical model: an embedding is one logit."""

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel
from neuralpolar.checks import one_of
from neuralpolar.models.base import Model, Shortcut

CHECK_NODES = ("exact", "minsum")

# Stands in for infinity, so that contradictory certainties cancel instead of giving NaN. A sum of
# 2^40 of them is still finite.
CERTAIN = 1e20
# A check node keeps a magnitude above this unless an input is smaller, so that a sign survives
# any number of them.
FAINTEST = 1e-18


class LLR(Model):
    """Successive cancellation on logits, log P(1) / P(0).

    Args:
        check_node: "exact" (box-plus) or "minsum". Min-sum also uses the max-log path metric.
        channel: Turns outputs into logits. Without it, y must hold the logits themselves.
    """

    has_memory = False

    def __init__(self, check_node: str = "exact", channel: Channel | None = None) -> None:
        super().__init__()
        self.exact = one_of("check_node", check_node, CHECK_NODES) == "exact"
        self.channel = channel
        self.alphabet_size = None if channel is None else channel.alphabet_size

    def logits(self, y: Tensor, wide: bool = False) -> Tensor:
        """The channel's logits, which may be infinite."""
        y = y.double() if wide else y.float()
        return y if self.channel is None else self.channel.logits(y)

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return self.logits(y, wide).clamp(-CERTAIN, CERTAIN)

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        a, b = left.abs(), right.abs()
        magnitude = torch.minimum(a, b)
        if self.exact:
            magnitude = _box_plus(magnitude, torch.maximum(a, b))
        # Two likely ones make a likely zero. The product's sign outlives overflow and underflow.
        return magnitude.copysign(left * right).neg_()

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        return torch.addcmul(right, left, (1 - 2 * bit).to(left.dtype))

    def soft_decision(self, embedding: Tensor) -> Tensor:
        return embedding

    def cost(self, against: Tensor) -> Tensor:
        return super().cost(against) if self.exact else against.relu()

    def shortcuts(self, list_size: int) -> frozenset[Shortcut]:
        if self.exact and list_size == 1:
            # The best word of a parity node is what min-sum SC finds, but not always exact SC.
            return frozenset({Shortcut.FREE, Shortcut.REPETITION})
        return frozenset(Shortcut)

    def extra_repr(self) -> str:
        return f"check_node={'exact' if self.exact else 'minsum'}"


def _box_plus(low: Tensor, high: Tensor) -> Tensor:
    """2 atanh(tanh(low / 2) tanh(high / 2)), with a small relative error at every size."""
    # Past 40 the result grows one for one with `low`, to the last bit of a double.
    capped = low.clamp(max=40)
    gap = (low - high).clamp_(min=-40)
    ratio = capped.expm1() * high.clamp(max=40).neg_().expm1_() / (-1 - gap.exp_())
    return torch.maximum(ratio.log1p_() + (low - capped), low.clamp(max=FAINTEST))
