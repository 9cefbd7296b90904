"""Models in the form that the compiled kernels take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.interface import UnsupportedError
from neuralpolar.backends.kernels import COMPILED_STATES, COMPILED_UNITS
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.llr import LLRNodes
from neuralpolar.backends.kernels.nodes.network import NetworkNodes, layer_size_for, packed
from neuralpolar.backends.kernels.nodes.trellis import PriorNodes, TrellisNodes
from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.models import llr, trellis
from neuralpolar.models import nodes as specs
from neuralpolar.models.nodes import EPSILON
from neuralpolar.models.perceptron import Perceptron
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
    """

    nodes: Nodes
    inputs: Callable[[Tensor], Tensor]
    weights: Callable[[], np.ndarray] = lambda: _NO_WEIGHTS
    scratch: int = 0


def node_table(spec: specs.NodeSpec) -> NodeTable:
    match spec:
        case specs.LogitNodes(inputs, gain, rule):
            is_rounded = rule == "minsum8"
            limits = llr.SUREST_ROUNDED if is_rounded else llr.CERTAIN, llr.FAINTEST
            return NodeTable(LLRNodes(1, rule == "exact", gain, *limits, is_rounded), inputs)
        case specs.TrellisNodes(states, inputs) if states <= COMPILED_STATES:
            return NodeTable(_trellis_nodes(states, sums_ends=states > 2), inputs)
        case specs.NetworkNodes() if spec.matching:
            raise UnsupportedError("its kernel for nsc needs a length that is a power of two")
        case specs.NetworkNodes() if max(spec.features, spec.check.hidden) <= COMPILED_UNITS:
            return _network_table(spec)
    raise UnsupportedError(
        f"its kernels take up to {COMPILED_STATES} states, or {COMPILED_UNITS} units in a layer"
    )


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
    states = spec.carried.states if spec.carried else 0
    sizes = spec.width, True, hidden, spec.layers, widest, check, check + bit
    nodes = NetworkNodes(*sizes, EPSILON, spec.features, llr.FAINTEST, _trellis_nodes(states))

    def weights() -> np.ndarray:
        return np.concatenate([_packed(network) for network in networks])

    return NodeTable(nodes, spec.embed, weights, 2 * max(widest, carried))


def _packed(network: Perceptron) -> np.ndarray:
    arrays = [weights.detach().float().numpy() for weights in network.parameters()]
    return packed(list(zip(arrays[::2], arrays[1::2], strict=True)))
