"""A model for the mother code of a rate-matched one: it takes the outputs of the sent bits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import Matching
from neuralpolar.deletion.letters import check_whole_symbols
from neuralpolar.equalisers.receiver import Receiver, receiver_of
from neuralpolar.models.base import Model, Part, with_parts
from neuralpolar.models.llr import CERTAIN, LLR
from neuralpolar.models.nodes import NetworkNodes
from neuralpolar.models.trellis import TrellisModel


def check_matchable(model: Model, n: int) -> None:
    if model.layout.variable_length:
        check_whole_symbols(n, model.layout.bits_per_symbol)
    if n & (n - 1) and model.process:
        below = 1 << (n.bit_length() - 1)
        raise InputError(
            f"n={n} is not a power of two, as a shaped code needs; use {below} or {2 * below}"
        )


def matched(model: Model, matching: Matching | None) -> Model:
    """Logits and trellises can say exactly that a bit was not sent, and so keep their kernels."""
    if matching is None:
        return model
    check_matchable(model, len(matching.places))
    mother = with_parts(model)
    if model.layout.variable_length:
        mother.parts = partial(_parts, model, matching)
    elif isinstance(model, LLR) and type(model).embed is LLR.embed:
        mother.channel, mother.logits = None, partial(_logits, model, matching)
    elif isinstance(model, TrellisModel) and type(model).embed is TrellisModel.embed:
        mother.log_sections = partial(_log_sections, model, matching)
    else:
        return _Marked(model, matching)
    return mother


def _parts(
    model: Model, matching: Matching, y: Tensor, n: int, wrapping: None, wide: bool = False
) -> Iterator[Part]:
    for part in model.parts(y, len(matching.places), wrapping, wide):
        sections = _log_sections(cast(TrellisModel, part.model), matching, part.y, part.y.dtype)
        yield replace(part, y=sections)


def _logits(model: LLR, matching: Matching, y: Tensor, wide: bool = False) -> Tensor:
    return matching.filled(model.embed(y, wide), -CERTAIN * matching.is_shortened)


def _log_sections(model: TrellisModel, matching: Matching, y: Tensor, dtype: torch.dtype) -> Tensor:
    """A bit that is not sent leaves the state as it is."""
    stays = torch.eye(model.states, device=y.device).log().clamp(min=IMPOSSIBLE).repeat(2, 1, 1)
    if matching.is_shortened:
        stays[1] = IMPOSSIBLE
    return matching.filled(model.log_sections(y, dtype), stays)


class _Marked(Model):
    """Any model, with one more number in each embedding that marks a bit as absent.

    Beside an absent bit, F or G passes the other embedding on, and the other child is absent. That
    loses what the passed one tells of its neighbours' state, but it needs no training.
    """

    def __init__(self, model: Model, matching: Matching) -> None:
        super().__init__()
        self.model, self.matching, self.width = model, matching, model.width + 1
        self.has_memory, self.layout = model.has_memory, model.layout
        self.alphabet_size = model.alphabet_size

    @property
    def equaliser(self) -> Receiver | None:
        return receiver_of(self.model)

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        own = self.model.embed(y, wide)
        self._shape, flat = own.shape[2:], own.reshape(*own.shape[:2], -1)
        marked = torch.nn.functional.pad(flat, (0, 1))
        # Any real embedding keeps the arithmetic of absent bits finite.
        filler = torch.cat([flat[0, 0].detach(), flat.new_ones(1)])
        return self.matching.filled(marked, filler)

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        return self._passed(self.model.check_node(self._own(left), self._own(right)), left, right)

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        joined = self.model.bit_node(self._own(left), self._own(right), bit)
        return self._passed(joined, right, left)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        logits = self.model.soft_decision(self._own(embedding))
        return logits.masked_fill(embedding[..., -1] > 0, -CERTAIN * self.matching.is_shortened)

    def cost(self, against: Tensor) -> Tensor:
        return self.model.cost(against)

    def node_spec(self) -> NetworkNodes | None:
        if not isinstance(spec := self.model.node_spec(), NetworkNodes):
            return None
        return replace(spec, inputs=self._inputs, embed=self.embed, matching=self.matching)

    def _inputs(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        features, carried = cast(NetworkNodes, self.model.node_spec()).inputs(y)
        filled = self.matching.filled
        return filled(features), None if carried is None else filled(carried)

    def _own(self, embedding: Tensor) -> Tensor:
        return embedding[..., :-1].reshape(*embedding.shape[:-1], *self._shape)

    def _passed(self, joined: Tensor, own: Tensor, other: Tensor) -> Tensor:
        marked = torch.cat([joined.reshape(*own.shape[:-1], -1), own[..., -1:]], -1)
        return torch.where(other[..., -1:] > 0, own, marked)
