"""A model for the mother code of a rate-matched one: it takes the outputs of the sent bits."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from neuralpolar.backends.program.program import SpecialNode
from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.channels.layout import check_whole_symbols
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import Matching
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.devices import precision
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models.base import Model, Part
from neuralpolar.models.llr import CERTAIN, LLR
from neuralpolar.models.nodes import LogitNodes, NetworkNodes, NodeSpec
from neuralpolar.models.trellis import TrellisModel, logits_of_one_state, sections_from


def check_matchable(model: Model, n: int) -> None:
    if model.layout.variable_length:
        check_whole_symbols(n, model.layout.bits_per_symbol)
    if n & (n - 1) and model.process:
        below = 1 << (n.bit_length() - 1)
        raise InputError(
            f"n={n} is not a power of two, as a shaped code needs; use {below} or {2 * below}"
        )


def matched(model: Model, matching: Matching | None) -> Model:
    """The model of the mother code, given the outputs of the bits that `matching` sends.

    Logits and trellises can say exactly that a bit was not sent, and so keep their kernels.
    """
    if matching is None:
        return model
    check_matchable(model, len(matching.places))
    if isinstance(model, LLR) and type(model).embed is LLR.embed:
        return _MatchedLogits(model, matching)
    if isinstance(model, TrellisModel) and type(model).embed is TrellisModel.embed:
        return _MatchedTrellis(model, matching)
    return _Marked(model, matching)


class _Matched(Model):
    """A model's own F, G and H, behind an E that fills in the bits that are not sent."""

    def __init__(self, model: Model, matching: Matching) -> None:
        super().__init__()
        self.model, self.matching, self.width = model, matching, model.width
        self.has_memory, self.layout = model.has_memory, model.layout
        self.alphabet_size, self.process = model.alphabet_size, model.process

    @property
    def fitted_receiver(self) -> Receiver | None:
        return self.model.fitted_receiver

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        return self.model.check_node(left, right)

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        return self.model.bit_node(left, right, bit)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        return self.model.soft_decision(embedding)

    def cost(self, against: Tensor) -> Tensor:
        return self.model.cost(against)

    def shortcuts(self, list_size: int) -> frozenset[SpecialNode]:
        return self.model.shortcuts(list_size)


class _MatchedLogits(_Matched):
    model: LLR

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return self.model.limited(self._logits(y, wide))

    def node_spec(self) -> LogitNodes | None:
        return (spec := self.model.node_spec()) and LogitNodes(self._logits, rule=spec.rule)

    def _logits(self, y: Tensor, wide: bool = False) -> Tensor:
        absent = -CERTAIN * self.matching.is_shortened
        return self.matching.filled(self.model.embed(y, wide), absent)


class _MatchedTrellis(_Matched):
    model: TrellisModel

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return sections_from(self._log_sections(self.model, y, precision(wide, y)))

    def node_spec(self) -> NodeSpec | None:
        return (spec := self.model.node_spec()) and replace(spec, inputs=self._kernel_inputs)

    def parts(
        self, y: Tensor, n: int, wrapping: Wrapping | None, wide: bool = False
    ) -> Iterator[Part]:
        if not self.layout.variable_length:
            yield Part(slice(None), self, y)
            return
        for part in self.model.parts(y, len(self.matching.places), wrapping, wide):
            sections = self._log_sections(cast(TrellisModel, part.model), part.y, part.y.dtype)
            yield replace(part, y=sections)

    def _kernel_inputs(self, y: Tensor) -> Tensor:
        sections = self._log_sections(self.model, y, torch.float32)
        return sections if self.has_memory else logits_of_one_state(sections)

    def _log_sections(self, model: TrellisModel, y: Tensor, dtype: torch.dtype) -> Tensor:
        """A bit that is not sent leaves the state as it is."""
        stays = torch.eye(model.states, device=y.device).log().clamp(min=IMPOSSIBLE).repeat(2, 1, 1)
        if self.matching.is_shortened:
            stays[1] = IMPOSSIBLE
        return self.matching.filled(model.log_sections(y, dtype), stays)


class _Marked(_Matched):
    """Any model, with one more number in each embedding that marks a bit as absent.

    Beside an absent bit, F or G passes the other embedding on, and the other child is absent. That
    loses what the passed one tells of its neighbours' state, but it needs no training.
    """

    def __init__(self, model: Model, matching: Matching) -> None:
        super().__init__(model, matching)
        self.width += 1

    def shortcuts(self, list_size: int) -> frozenset[SpecialNode]:
        return frozenset()

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        embeddings = self.model.embed(y, wide)
        self._shape, flat = embeddings.shape[2:], embeddings.reshape(*embeddings.shape[:2], -1)
        marked = torch.nn.functional.pad(flat, (0, 1))
        # Any real embedding keeps the arithmetic of absent bits finite.
        filler = torch.cat([flat[0, 0].detach(), flat.new_ones(1)])
        return self.matching.filled(marked, filler)

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        joined = self.model.check_node(self._unmarked(left), self._unmarked(right))
        return self._passed(joined, left, right)

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        joined = self.model.bit_node(self._unmarked(left), self._unmarked(right), bit)
        return self._passed(joined, right, left)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        logits = self.model.soft_decision(self._unmarked(embedding))
        return logits.masked_fill(embedding[..., -1] > 0, -CERTAIN * self.matching.is_shortened)

    def node_spec(self) -> NetworkNodes | None:
        if not isinstance(spec := self.model.node_spec(), NetworkNodes):
            return None
        return replace(spec, inputs=self._inputs, embed=self.embed, matching=self.matching)

    def _inputs(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        features, carried = cast(NetworkNodes, self.model.node_spec()).inputs(y)
        filled = self.matching.filled
        return filled(features), None if carried is None else filled(carried)

    def _unmarked(self, embedding: Tensor) -> Tensor:
        return embedding[..., :-1].reshape(*embedding.shape[:-1], *self._shape)

    def _passed(self, joined: Tensor, passed_on: Tensor, other: Tensor) -> Tensor:
        """The `joined` embedding, or `passed_on` as it is where the `other` bit is absent."""
        marked = torch.cat([joined.reshape(*passed_on.shape[:-1], -1), passed_on[..., -1:]], -1)
        return torch.where(other[..., -1:] > 0, passed_on, marked)
