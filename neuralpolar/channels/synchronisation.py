"""Channels that delete and insert bits. An output word is padded to a fixed width with -1."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.base import PADDING, Channel, happens
from neuralpolar.checks import probability
from neuralpolar.codes.bits import random_bits


class InsertionDeletion(Channel):
    """Three independent things may happen to each bit. Outputs are up to twice as long as inputs.

    Args:
        insertion: The probability that a uniform bit is inserted before it.
        deletion: The probability that it is lost.
        substitution: The probability that it is flipped.
    """

    variable_length = True
    alphabet_size = 2

    def __init__(
        self, insertion: float = 0.02, deletion: float = 0.02, substitution: float = 0.01
    ) -> None:
        super().__init__()
        self.insertion = probability("insertion", insertion)
        self.deletion = probability("deletion", deletion)
        self.substitution = probability("substitution", substitution)

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        survives = ~happens(self.deletion, x, generator)
        if self.substitution:
            x = x ^ happens(self.substitution, x, generator)
        if self.insertion:
            is_added = happens(self.insertion, x, generator)
            survives = torch.stack([is_added, survives], dim=-1).flatten(-2)
            x = torch.stack([random_bits(x.shape, generator, x.device), x], dim=-1).flatten(-2)
        # What is lost goes to a spare first place.
        y = torch.full((*x.shape[:-1], x.shape[-1] + 1), float(PADDING), device=x.device)
        return y.scatter_(-1, survives.cumsum(-1) * survives, x.float())[..., 1:].contiguous()

    def log_edges(self, y: Tensor) -> Tensor:
        is_match = pad(y, (0, 2), value=PADDING)[..., None] == torch.arange(2, device=y.device)
        flip, kept, plain = self.substitution, 1 - self.deletion, 1 - self.insertion
        arrives = kept * (flip * (~is_match).to(y.dtype) + (1 - flip) * is_match.to(y.dtype))
        here, after = arrives[..., :-1, :], arrives[..., 1:, :]
        weights = [
            torch.full_like(here, plain * self.deletion),
            plain * here + self.insertion / 2 * self.deletion,
        ]
        if self.insertion:
            weights.append(self.insertion / 2 * after)
        return torch.stack(weights, dim=-1).log()


class Deletion(InsertionDeletion):
    """Each bit is lost with probability `p`, and the receiver is not told where."""

    def __init__(self, p: float = 0.1) -> None:
        self.p = probability("p", p)
        super().__init__(0, self.p, 0)
