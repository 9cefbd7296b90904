"""Measuring a code on a recording whose symbols are not uniform.

The coset method decodes the recorded bits as they are, so it holds only if the encoder's words look
like those. A shaped code's do not quite. Its own words are sent instead, and each of their symbols
is received as a recorded one with the same label was.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.sources import Simulation, Source
from neuralpolar.checks import InputError
from neuralpolar.decoding.decoder import Decoder, variant_of
from neuralpolar.equalisers.receiver import labels_of
from neuralpolar.models.shaped import Shaped, SymbolTrellis, for_process

# Bits that hold less than this, such as 56 % of ones, do not stand for uniform ones.
_LEAST_ENTROPY = 0.99
_BITS_AT_ONCE, _MOST_BITS = 2**16, 2**22


class Replay(Simulation):
    """Gives the weights that a `SymbolTrellis` takes, each label's in the recording's order."""

    def __init__(self, model: Shaped, source: Source, n: int, generator: torch.Generator) -> None:
        super().__init__(self.send, model.process)
        self.source, self.depth, self.bits = source, model.depth, model.layout.bits_per_symbol
        whole = n + -n % self.bits
        drawn = source.recorded.some(max(1, _MOST_BITS // n), whole, generator)
        pieces = drawn.y.split(max(1, _BITS_AT_ONCE // n))
        weights, keys = torch.cat(list(map(model.weights, pieces))), self._keys(drawn.x).flatten()
        # A label that was never recorded gets the last row, which tells nothing.
        self.pool = pad(weights.flatten(0, 1)[keys.argsort(stable=True)], (0, 0, 0, 1), value=1)
        self.sizes = keys.bincount(minlength=self.bits // self.depth << self.depth)
        self.taken = torch.zeros_like(self.sizes)

    def frames_available(self, n: int) -> float:
        return self.source.frames_available(n)

    def wrapped(self, wrapping: object) -> Source:
        return self

    def send(self, x: Tensor, generator: torch.Generator) -> Tensor:
        spare = torch.arange(-x.shape[1] % self.bits, device=x.device) - self.bits
        keys = self._keys(torch.cat([x, x[:, spare % x.shape[1]]], 1)).flatten()
        counts, ranks = (
            keys.bincount(minlength=len(self.sizes)),
            keys.argsort(stable=True).argsort(),
        )
        turns = ranks + (self.taken - counts.cumsum(0) + counts)[keys]
        rows = (self.sizes.cumsum(0) - self.sizes)[keys] + turns % self.sizes[keys].clamp(min=1)
        self.taken += counts
        return self.pool[rows.where(self.sizes[keys] > 0, -1)].view(len(x), -1, len(self.sizes))

    def _keys(self, x: Tensor) -> Tensor:
        """A number for each group's label and its place in the symbol."""
        labels = labels_of(x, self.depth)
        places = torch.arange(labels.shape[1], device=x.device) % (self.bits // self.depth)
        return labels + (places << self.depth)


def with_own_words(
    decoder: Decoder, source: Source, generator: torch.Generator
) -> tuple[Decoder, Source]:
    """A decoder and a source whose errors are those of the words that the encoder would send."""
    code = decoder.code
    if source.channel or not code.process:
        check_uniform(source)
        return decoder, source
    if not isinstance(model := for_process(decoder.model, code.process), Shaped):
        raise InputError("a recording cannot send this shaped code's words; use a simulator")
    replayed = variant_of(decoder, model=SymbolTrellis(code.process, model.layout.bits_per_symbol))
    replayed.backends_used = decoder.backends_used
    return replayed, Replay(model, source, code.n, generator)


def check_uniform(source: Source, remedy: str = "use a code that is designed on it") -> None:
    """Refuse a recording that cannot stand for the words of a code without shaping."""
    if source.bias and source.entropy < _LEAST_ENTROPY:
        raise InputError(
            f"the recorded bits are biased ({source.bias}), so they cannot measure a code that "
            f"sends uniform ones; record uniform bits, or {remedy}"
        )
