"""The neural successive-cancellation model.

See "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory" by Aharoni,
Huleihel, Pfister and Permuter.
"""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import whole_number
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.models.base import NODE_FUNCTIONS, Model, behaves_as
from neuralpolar.models.learned import EmbeddingNetwork, LearnedModel
from neuralpolar.models.llr import LLR
from neuralpolar.models.nodes import EPSILON, LogitNodes, NetworkNodes, TrellisNodes
from neuralpolar.models.perceptron import MAX_WIDTH, Perceptron
from neuralpolar.models.trellis import TrellisModel, sections_from
from neuralpolar.tensors import device_of, from_anywhere


class NSC(LearnedModel):
    """E, F, G and H are small networks, so the cost does not grow with the channel's memory.

    If it starts from least squares, each embedding ends in the logit of the classical decoder, or
    in a section of up to 16 states. H then learns how far to trust that, and what to add.

    Args:
        embedding: The numbers in one embedding, d in the paper.
        hidden: The units in each hidden layer.
        layers: The number of hidden layers in E, F and G. H has one.
        window: E sees this many output symbols on each side. With "auto", training chooses.
        layout: The form of the channel's outputs.
        process: The input, if it is not uniform.
    """

    architecture = "nsc"

    def __init__(
        self,
        embedding: int = 16,
        hidden: int = 64,
        layers: int = 2,
        window: int | str = 4,
        *,
        layout: Layout = Layout(),  # noqa: B008
        process: InputProcess | None = None,
    ) -> None:
        super().__init__()
        size = whole_number("embedding", embedding, 2, MAX_WIDTH)
        self.options = {"embedding": size, "hidden": hidden, "layers": layers, "window": window}
        self.layout = layout
        self.reader = EmbeddingNetwork(layout, self.options, size)
        self._add_prior(process)
        self.check = Perceptron(2 * size, hidden, layers, size)
        self.bit = Perceptron(2 * size + 1, hidden, layers, size)
        self.decision = Perceptron(size, hidden, 1, 1)
        self.width = max(size, int(hidden))

    def start_from(self, receiver: Receiver, window: int) -> None:
        super().start_from(receiver, window)
        self._carry(LLR())

    def start_behind(self, shortener: Shortener) -> None:
        super().start_behind(shortener)
        self._carry(FlatSections(shortener.states))

    def _carry(self, exact: Model) -> None:
        """Let each embedding end in the numbers of an exact model, which H learns to weigh."""
        self._modules["exact"] = exact
        self.decision = Perceptron(self.options["embedding"], self.options["hidden"], 1, 2)
        self.decision.to(device_of(self)).silence()

    def correcting_networks(self) -> list[Perceptron]:
        return [self.reader.network, self.decision]

    @property
    def exact(self) -> Model | None:
        """The arithmetic of the numbers that follow the features, if the model has a start."""
        return cast(Model | None, self._modules.get("exact"))

    @from_anywhere
    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        """E, from the outputs ``[frames, symbols, ...]`` to ``[frames, bits, embedding]``."""
        features, carried = self._inputs(y)
        if carried is None or not self.exact:
            return _join(features, None)
        return _join(features, self.exact.embed(carried) if self.shortener else carried[..., None])

    def _inputs(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The network's features, and the start's logits or log sections."""
        if self.shortener and self.exact:
            sections, _, shown = self.shortener(y)
            return self.reader(shown), sections
        return self._features(y)

    def time_trellis(self) -> Callable[[Tensor], Tensor] | None:
        return self.shortener and (lambda y: sections_from(cast(Shortener, self.shortener)(y)[0]))

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        """F, a network on the two embeddings."""
        (left, a), (right, b) = self._split(left), self._split(right)
        carried = self.exact.check_node(a, b) if self.exact else None
        return _join(self.check(torch.cat([left, right], dim=-1)), carried)

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        """G, a network on the two embeddings and their bits' XOR."""
        (left, a), (right, b) = self._split(left), self._split(right)
        # The bit negates half of the left embedding, as it negates a logit. A network learns such
        # a product only slowly.
        sign = (1 - 2 * bit).to(left.dtype)[..., None]
        odd, even = left.chunk(2, dim=-1)
        features = self.bit(torch.cat([odd * sign, even, right, sign], dim=-1))
        return _join(features, self.exact.bit_node(a, b, bit[..., None]) if self.exact else None)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        """H, a network that gives the logit."""
        features, carried = self._split(embedding)
        outputs = self.decision(features)
        if not self.exact:
            return outputs[..., 0]
        logits = self.exact.soft_decision(carried)[..., 0]
        return outputs[..., 0] + 2 * outputs[..., 1].sigmoid() * logits

    def node_spec(self) -> NetworkNodes | None:
        if not behaves_as(self, NSC, NODE_FUNCTIONS):
            return None
        networks = self.check, self.bit, self.decision
        if not behaves_as(self, NSC, ["embed"]):
            spec = NetworkNodes(self._embedded, self.embed, *networks, None, normalises=False)
            return None if self.exact else spec
        carried: LogitNodes | TrellisNodes | None = None
        if self.exact:
            carried = TrellisNodes(self.shortener.states) if self.shortener else LogitNodes()
        return NetworkNodes(self._inputs, self.embed, *networks, carried)

    def _embedded(self, y: Tensor) -> tuple[Tensor, None]:
        return self.embed(y), None

    def _split(self, embedding: Tensor) -> Sequence[Tensor]:
        """An embedding's learned features, and the numbers of the exact model that follow."""
        if not self.exact:
            return embedding, embedding
        return embedding.split([embedding.shape[-1] - self.exact.width, self.exact.width], -1)


class FlatSections(TrellisModel):
    """Trellis arithmetic on flattened sections. Without `follows_y`, it passes no gradient."""

    def __init__(self, states: int, follows_y: bool = True) -> None:
        super().__init__(states)
        self.follows_y = follows_y

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return y.to(dtype)

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return super().embed(y, y.dtype == torch.float64).flatten(-3)

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        return super().check_node(self._shaped(left), self._shaped(right)).flatten(-3)

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        return super().bit_node(self._shaped(left), self._shaped(right), bit[..., 0]).flatten(-3)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        return super().soft_decision(self._shaped(embedding))[..., None]

    def _shaped(self, flat: Tensor) -> Tensor:
        return (flat if self.follows_y else flat.detach()).unflatten(-1, (2, self.states, -1))


def _join(features: Tensor, carried: Tensor | None) -> Tensor:
    """Normalise the features, and append the exact model's numbers if there are any.

    Autocast must not round those to 16 bits.
    """
    is_mixed = any(map(torch.is_autocast_enabled, ("cpu", "cuda")))
    features = normalised(features.float() if is_mixed else features)
    return features if carried is None else torch.cat([features, carried.to(features.dtype)], -1)


def normalised(embeddings: Tensor) -> Tensor:
    """Scale to unit mean square. Otherwise embeddings blow up at depths that training never saw."""
    return embeddings * (embeddings.square().mean(-1, keepdim=True) + EPSILON).rsqrt()
