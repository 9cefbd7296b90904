"""Measuring a shaped code on its own words, also on a recording.

The coset method decodes the recorded bits as they are, so it holds only if the encoder's words look
like those. A shaped code's do not. Its own words are sent instead, and each of their symbols is
received as a recorded one with the same label was, at about the same time.
"""

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Simulation, Source, filled
from neuralpolar.checks import InputError
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder, variant_of
from neuralpolar.equalisers.receiver import labels_of, stream_width
from neuralpolar.models.base import Model
from neuralpolar.models.levels import Tables
from neuralpolar.models.llr import logit_arithmetic
from neuralpolar.models.shaped import Shaped, SymbolTrellis, for_process

# Bits that hold less than this, such as 56 % of ones, do not stand for uniform ones.
_LEAST_ENTROPY = 0.99
_BITS_AT_ONCE, _MOST_BITS = 2**16, 2**22


class Replay(Simulation):
    """Gives what `observe` makes of recorded outputs, in rows of the form `layout`.

    Each frame has a stretch of the recording to itself, which is long enough to hold its labels.
    """

    def __init__(
        self,
        observe: Callable[[Tensor], Tensor],
        layout: Layout,
        bits: int,
        code: PolarCode,
        source: Source,
        generator: torch.Generator,
    ) -> None:
        super().__init__(self.send, code.process)
        self.source, self.form, self.bits, self.frames = source, layout, bits, 0
        self.width = math.lcm(stream_width(bits), 1 if code.process else layout.bits_per_symbol)
        whole = code.n + -code.n % bits
        drawn = source.recorded.some(max(1, _MOST_BITS // code.n), whole, generator)
        rows = torch.cat(list(map(observe, drawn.y.split(max(1, _BITS_AT_ONCE // code.n)))))
        keys = self._keys(drawn.x).flatten()
        self.times, order = (keys * len(keys) + torch.arange(len(keys), device=keys.device)).sort()
        # A label that was never recorded gets the last row, which tells next to nothing.
        self.pool = pad(rows.reshape(len(keys), -1)[order], (0, 0, 0, 1), value=1)
        self.sizes = keys.bincount(minlength=bits // self.width << self.width)
        self.spread = 1.0
        if (law := code.label_law(self.width)) is not None:
            shares = self.sizes.view(-1, len(law)).sum(0).cpu().numpy() / len(keys)
            self.spread = max(1, (law / shares.clip(min=0.5 / len(law))).max())

    def frames_available(self, n: int) -> float:
        return max(1, self.source.frames_available(n) / self.spread)

    def wrapped(self, wrapping: object) -> Source:
        return self

    def send(self, x: Tensor, generator: torch.Generator) -> Tensor:
        keys, total = self._keys(filled(x, self.bits)), len(self.times)
        ranked, order = keys.sort(dim=1, stable=True)
        turns = order.argsort(1) - torch.searchsorted(ranked, keys)
        self.frames += len(x)
        numbers = torch.arange(self.frames - len(x), self.frames, device=x.device)[:, None]
        starts = numbers * round(keys.shape[1] * self.spread) % total
        firsts, sizes = (self.sizes.cumsum(0) - self.sizes)[keys], self.sizes[keys]
        turns += torch.searchsorted(self.times, keys * total + starts) - firsts
        rows = self.pool[(firsts + turns % sizes.clamp(min=1)).where(sizes > 0, -1)]
        return rows.view(len(x), -1, *self.form.shape)[:, : self.form.block_shape(x.shape[1])[0]]

    def _keys(self, x: Tensor) -> Tensor:
        """A number for each stream's label and its place in the symbol."""
        labels = labels_of(x, self.width)
        places = torch.arange(labels.shape[1], device=x.device) % (self.bits // self.width)
        return labels + (places << self.width)


def sender_for(
    code: PolarCode, model: Model, source: Source, generator: torch.Generator
) -> tuple[Model, Simulation]:
    """What sends a shaped code's words, and the model that takes what arrives."""
    if source.channel:
        return model, cast(Simulation, source.at_power(code.mean_power))
    bits = model.layout.bits_per_symbol
    replayed: Model
    if code.depth > 1:
        demapper = code.demapper(model)
        observe, replayed = demapper.tables, Tables(demapper.levels, logit_arithmetic(model).rule)
    elif isinstance(shaped := for_process(model, code.process), Shaped):
        observe, replayed = shaped.weights, SymbolTrellis(code.process, bits)
    else:
        raise InputError("a recording cannot send this shaped code's words; use a simulator")
    return replayed, Replay(observe, replayed.layout, bits, code, source, generator)


def with_own_words(
    decoder: Decoder, source: Source, generator: torch.Generator
) -> tuple[Decoder, Source]:
    """A decoder and a source whose errors are those of the words that the encoder would send."""
    if not decoder.code.is_shaped:
        check_uniform(source)
        return decoder, source
    model, sender = sender_for(decoder.code, decoder.model, source, generator)
    replayed = decoder if model is decoder.model else variant_of(decoder, model=model)
    replayed.backends_used = decoder.backends_used
    return replayed, sender


def check_uniform(source: Source, remedy: str = "use a code that is designed on it") -> None:
    """Refuse a recording that cannot stand for the words of a code without shaping."""
    if source.bias and source.entropy < _LEAST_ENTROPY:
        raise InputError(
            f"the recorded bits are biased ({source.bias}), so they cannot measure a code that "
            f"sends uniform ones; record uniform bits, or {remedy}"
        )
