"""Models in the form that the compiled kernels take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.base import IMPOSSIBLE, LinearLogits
from neuralpolar.kernels import COMPILED_STATES, COMPILED_UNITS
from neuralpolar.kernels.nodes.dispatch import Nodes
from neuralpolar.kernels.nodes.llr import LLRNodes
from neuralpolar.kernels.nodes.network import NetworkNodes, packed, room_for
from neuralpolar.kernels.nodes.trellis import PriorNodes, TrellisNodes
from neuralpolar.models import llr, nsc, trellis
from neuralpolar.models.base import Model
from neuralpolar.models.perceptron import Perceptron
from neuralpolar.models.prior import Prior
from neuralpolar.models.strict import StrictTrellis

_NO_WEIGHTS = np.empty(0, np.float32)
_FUNCTIONS = ("embed", "check_node", "bit_node", "soft_decision", "cost")


@dataclass(frozen=True)
class NodeTable:
    """A model's parameters for the kernels.

    Attributes:
        inputs: Maps outputs to what the kernel's `prepare` turns into embeddings.
        scratch: The vectors that the node functions need.
    """

    nodes: Nodes
    inputs: Callable[[Tensor], Tensor]
    weights: np.ndarray
    scratch: int = 0


def node_table(model: Model) -> NodeTable | None:
    """The table for a model's present weights, or None if no kernel does what it does."""
    if isinstance(model, llr.LLR) and _behaves_as(model, llr.LLR):
        return _llr_table(model)
    if isinstance(model, trellis.TrellisModel) and _behaves_as(model, trellis.TrellisModel):
        return _trellis_table(model) if model.states <= COMPILED_STATES else None
    if isinstance(model, nsc.NSC) and _behaves_as(model, nsc.NSC):
        widest = max(model.options["embedding"], model.check.hidden)
        return _network_table(model) if widest <= COMPILED_UNITS else None
    return None


def strict_table(model: StrictTrellis, sections: Tensor) -> tuple[PriorNodes, np.ndarray]:
    """The nodes, and the sections from which the root is made."""
    nodes = PriorNodes(model.width, model.states, trellis.FLOOR[torch.float32])
    return nodes, sections.numpy().reshape(-1, model.width)


def prior_table(prior: Prior, thresholds: np.ndarray) -> tuple[PriorNodes, np.ndarray, np.ndarray]:
    return *strict_table(prior, prior.sections_for(len(thresholds))), thresholds


def _behaves_as(model: Model, kind: type, functions: Sequence[str] = _FUNCTIONS) -> bool:
    """Whether neither a subclass nor the instance replaces any of the arithmetic."""
    return all(
        getattr(type(model), name) is getattr(kind, name) and name not in vars(model)
        for name in functions
    )


def _reads_as_given(model: llr.LLR) -> bool:
    return _behaves_as(model, llr.LLR, ("logits", "channel_logits"))


def _llr_table(model: llr.LLR) -> NodeTable:
    inputs: Callable[[Tensor], Tensor] = model.logits
    gain, channel = 1.0, model.channel
    is_linear = isinstance(channel, LinearLogits) and type(channel).logits is LinearLogits.logits
    if is_linear and model.process is None:
        gain, inputs = cast(LinearLogits, channel).gain, Tensor.float
    elif channel is None and model.process is None and _reads_as_given(model):
        gain, inputs = 2.0 * model.positive_means - 1, Tensor.float
    nodes = LLRNodes(1, model.exact, gain, model.surest, llr.FAINTEST, model.is_rounded)
    return NodeTable(nodes, inputs, _NO_WEIGHTS)


def _trellis_table(model: trellis.TrellisModel) -> NodeTable:
    if not model.has_memory:

        def logits(y: Tensor) -> Tensor:
            return model.log_sections(y, torch.float32).clamp(min=IMPOSSIBLE).flatten(2).diff()

        return replace(_llr_table(llr.LLR()), inputs=logits)
    nodes = _trellis_nodes(model.states, sums_ends=model.states > 2)
    return NodeTable(nodes, lambda y: model.log_sections(y, torch.float32), _NO_WEIGHTS)


def _trellis_nodes(states: int, sums_ends: bool = False) -> TrellisNodes:
    floor = trellis.FLOOR[torch.float32]
    return TrellisNodes(2 * states**2, True, states, floor, IMPOSSIBLE, sums_ends)


def _network_table(model: nsc.NSC) -> NodeTable:
    check, bit, decision = map(_packed, (model.check, model.bit, model.decision))
    width, hidden, layers = (int(model.options[key]) for key in ("embedding", "hidden", "layers"))
    room = room_for(width, hidden)
    offsets = len(check), len(check) + len(bit)
    carried, states = getattr(model.exact, "width", 0), getattr(model.exact, "states", 0)
    sizes = width + carried, True, hidden, layers, room
    nodes = NetworkNodes(*sizes, *offsets, nsc.EPSILON, width, llr.FAINTEST, _trellis_nodes(states))
    weights = np.concatenate([check, bit, decision])
    return NodeTable(nodes, model.embed, weights, 2 * max(room, carried))


def _packed(network: Perceptron) -> np.ndarray:
    arrays = [weights.detach().float().numpy() for weights in network.parameters()]
    return packed(list(zip(arrays[::2], arrays[1::2], strict=True)))
