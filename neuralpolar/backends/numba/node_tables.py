"""Models in the form that the compiled kernels take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from neuralpolar.backends.interface import UnsupportedError
from neuralpolar.backends.kernels import (
    COMPILED_STATES,
    COMPILED_UNITS,
    MOST_STATES,
)
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.llr import LLRNodes
from neuralpolar.backends.kernels.nodes.network import NetworkNodes, layer_size_for, packed
from neuralpolar.backends.kernels.nodes.trellis import PriorNodes, TrellisNodes
from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.models import llr, trellis
from neuralpolar.models import nodes as specs
from neuralpolar.models.nodes import EPSILON
from neuralpolar.models.prior import Prior
from neuralpolar.models.strict import StrictTrellis

_NO_WEIGHTS = np.empty(0, np.float32)


@dataclass(frozen=True)
class NodeTable:
    """A model's parameters for the kernels.

    Attributes:
        inputs: Maps outputs to what the kernel's `prepare` turns into embeddings.
        weights: Gives the present ones.
        scratch: The vectors that the node functions need.
        reads_outputs: As for a `NodeSpec`, like `int8_unit`.
    """

    nodes: Nodes
    inputs: Callable[[Tensor], Tensor]
    weights: Callable[[], np.ndarray] = lambda: _NO_WEIGHTS
    scratch: int = 0
    reads_outputs: bool = False
    int8_unit: float = 1.0


def node_table(spec: specs.NodeSpec) -> NodeTable:
    match spec:
        case specs.LogitNodes(inputs, gain, rule):
            is_rounded = rule == "minsum8"
            limits = llr.SUREST_ROUNDED if is_rounded else llr.CERTAIN, llr.FAINTEST
            nodes = LLRNodes(1, rule == "exact", gain, *limits, is_rounded)
            return NodeTable(
                nodes, inputs, reads_outputs=spec.reads_outputs, int8_unit=spec.int8_unit
            )
        case specs.TrellisNodes(states, inputs) if (
            states <= COMPILED_STATES or states == MOST_STATES
        ):
            return NodeTable(_trellis_nodes(states, sums_ends=states > 2), inputs)
        case specs.NetworkNodes() if max(spec.features, spec.check.hidden) <= COMPILED_UNITS:
            return _network_table(spec)
    limit = f"1 to {COMPILED_STATES} or {MOST_STATES} states"
    raise UnsupportedError(f"its kernels take {limit}, or {COMPILED_UNITS} units")


def strict_table(model: StrictTrellis, sections: Tensor) -> tuple[PriorNodes, np.ndarray]:
    """The nodes, and the sections from which the root is made."""
    nodes = PriorNodes(model.width, model.states, trellis.FLOOR[torch.float32])
    return nodes, sections.numpy().reshape(-1, model.width)


def prior_table(prior: Prior, thresholds: np.ndarray) -> tuple[PriorNodes, np.ndarray, np.ndarray]:
    return *strict_table(prior, prior.sections_for(len(thresholds))), thresholds


def _trellis_nodes(states: int, sums_ends: bool = False) -> TrellisNodes:
    floor = trellis.FLOOR[torch.float32]
    return TrellisNodes(2 * states**2, True, states, floor, IMPOSSIBLE, sums_ends)


def _network_table(spec: specs.NetworkNodes) -> NodeTable:
    networks, hidden = (spec.check, spec.bit, spec.decision), spec.check.hidden
    check, bit = (len(_packed(network)) for network in networks[:2])
    widest, carried = layer_size_for(spec.features, hidden), spec.width - spec.features
    section = _trellis_nodes(spec.carried.states if spec.carried else 0)
    sizes = spec.width + bool(spec.matching), True, hidden, spec.layers, widest, check, check + bit
    absent = -llr.CERTAIN * bool(spec.matching and spec.matching.is_shortened)
    nodes = NetworkNodes(*sizes, EPSILON, spec.features, carried, absent, llr.FAINTEST, section)

    def weights() -> np.ndarray:
        return np.concatenate([_packed(network) for network in networks])

    return NodeTable(nodes, spec.embed, weights, 2 * max(widest, carried))


def _packed(network: nn.Module) -> np.ndarray:
    arrays = [weights.detach().float().numpy() for weights in network.parameters()]
    return packed(list(zip(arrays[::2], arrays[1::2], strict=True)))
