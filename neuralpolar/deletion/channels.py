"""Channels that delete and insert symbols. An output word is padded to a fixed width with -1."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.base import PADDING, Channel, happens
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import probability, whole_number
from neuralpolar.deletion.letters import UNKNOWN, symbols_of
from neuralpolar.seeds import random_bits

MOST_READS = 2**10


class InsertionDeletion(Channel):
    """Three independent things may happen to each symbol. Outputs are up to twice as long.

    With two bits a symbol or several reads, a word gives a cluster ``[reads, outputs]``.

    Args:
        insertion: The probability that a uniform symbol is inserted before it.
        deletion: The probability that it is lost.
        substitution: The probability that it becomes another.
        bits_per_symbol: 2 for DNA, whose letters A, C, G and T are the outputs 0 to 3.
        reads: How often each word is read, with independent errors.

    Examples:
        >>> npl.channels.InsertionDeletion(0, 0, 0, bits_per_symbol=2, reads=2)([0, 1, 1, 1])
        tensor([[1., 3.],
                [1., 3.]])
    """

    variable_length = True
    alphabet_size = 2

    def __init__(
        self,
        insertion: float = 0.02,
        deletion: float = 0.02,
        substitution: float = 0.01,
        bits_per_symbol: int = 1,
        reads: int = 1,
    ) -> None:
        super().__init__()
        self.insertion = probability("insertion", insertion)
        self.deletion = probability("deletion", deletion)
        self.substitution = probability("substitution", substitution)
        self.bits_per_symbol = bits = whole_number("bits_per_symbol", bits_per_symbol, 1, 2)
        self.reads = whole_number("reads", reads, 1, MOST_READS)
        self.layout = Layout(bits, variable_length=True, clustered=bits * self.reads > 1)
        self.alphabet_size = 2 if bits == 1 else UNKNOWN + 1

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        bits = self.bits_per_symbol
        x = symbols_of(x, bits)
        if self.layout.clustered:
            x = x[..., None, :].expand(*x.shape[:-1], self.reads, -1)
        survives = ~happens(self.deletion, x, generator)
        if self.substitution:
            changes = happens(self.substitution, x, generator)
            if bits > 1:
                others = torch.randint(1, 4, x.shape, generator=generator, device=x.device)
                changes = changes * others
            x = x ^ changes.to(x.dtype)
        if self.insertion:
            is_added = happens(self.insertion, x, generator)
            survives = torch.stack([is_added, survives], dim=-1).flatten(-2)
            added = random_bits((*x.shape[:-1], bits * x.shape[-1]), generator, x.device)
            x = torch.stack([symbols_of(added, bits), x], dim=-1).flatten(-2)
        # What is lost goes to a spare first place.
        y = torch.full((*x.shape[:-1], x.shape[-1] + 1), float(PADDING), device=x.device)
        return y.scatter_(-1, survives.cumsum(-1) * survives, x.float())[..., 1:].contiguous()

    def log_edges(self, y: Tensor) -> Tensor:
        letters, outputs = 2**self.bits_per_symbol, pad(y, (0, 2), value=PADDING)[..., None]
        is_match = outputs == torch.arange(letters, device=y.device)
        flip, kept, plain = self.substitution, 1 - self.deletion, 1 - self.insertion
        seen = flip / (letters - 1) * (~is_match).to(y.dtype) + (1 - flip) * is_match.to(y.dtype)
        arrives = kept * seen.masked_fill(outputs == UNKNOWN, 1 / letters)
        here, after = arrives[..., :-1, :], arrives[..., 1:, :]
        nothing = torch.full_like(here, plain * self.deletion)
        weights = [nothing, plain * here + self.insertion / letters * self.deletion]
        if self.insertion:
            weights.append(self.insertion / letters * after)
        return torch.stack(weights, dim=-1).log()


class Deletion(InsertionDeletion):
    """Each bit is lost with probability `p`, and the receiver is not told where."""

    def __init__(self, p: float = 0.1) -> None:
        self.p = probability("p", p)
        super().__init__(0, self.p, 0)
