"""The neural successive-cancellation model.

See "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory" by Aharoni,
Huleihel, Pfister and Permuter.
"""

import torch
from torch import Tensor

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import whole_number
from neuralpolar.models.equaliser import Equaliser
from neuralpolar.models.learned import MAX_WIDTH, LearnedModel, Perceptron, Reader
from neuralpolar.models.llr import LLR

EPSILON = 1e-6
_EXACT = LLR()


class NSC(LearnedModel):
    """E, F, G and H are small networks, so the cost does not grow with the channel's memory.

    If it starts from an equaliser, each embedding ends in one more number: the logit of the
    classical decoder. H then learns how far to trust that, and what to add.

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
        self.provenance = {}
        self.layout = layout
        self.reader = Reader(layout, window, hidden, layers, size)
        self._shape_for(process)
        self.check = Perceptron(2 * size, hidden, layers, size)
        self.bit = Perceptron(2 * size + 1, hidden, layers, size)
        self.decision = Perceptron(size, hidden, 1, 1)
        self.width = max(size, int(hidden))

    def start_from(self, equaliser: Equaliser, window: int) -> None:
        super().start_from(equaliser, window)
        self.decision = Perceptron(self.options["embedding"], self.options["hidden"], 1, 2)
        self.decision.to(equaliser.taps.device).silence()

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        features, logits = self._read(y)
        return _joined(features, None if logits is None else logits[..., None])

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        (left, a), (right, b) = self._parts(left), self._parts(right)
        logits = _EXACT.check_node(a, b) if self.equaliser else None
        return _joined(self.check(torch.cat([left, right], dim=-1)), logits)

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        (left, a), (right, b) = self._parts(left), self._parts(right)
        # The bit negates half of the left embedding, as it negates a logit. A network learns such
        # a product only slowly.
        sign = (1 - 2 * bit).to(left.dtype)[..., None]
        odd, even = left.chunk(2, dim=-1)
        features = self.bit(torch.cat([odd * sign, even, right, sign], dim=-1))
        return _joined(features, b + sign * a if self.equaliser else None)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        features, logits = self._parts(embedding)
        outputs = self.decision(features)
        if not self.equaliser:
            return outputs[..., 0]
        return outputs[..., 0] + 2 * outputs[..., 1].sigmoid() * logits[..., 0]

    def _parts(self, embedding: Tensor) -> tuple[Tensor, Tensor]:
        if not self.equaliser:
            return embedding, embedding
        return embedding[..., :-1], embedding[..., -1:]


def _joined(features: Tensor, logits: Tensor | None) -> Tensor:
    features = normalised(features)
    return features if logits is None else torch.cat([features, logits.to(features.dtype)], -1)


def normalised(embeddings: Tensor) -> Tensor:
    """Scale to unit mean square. Otherwise embeddings blow up at depths that training never saw."""
    return embeddings * (embeddings.square().mean(-1, keepdim=True) + EPSILON).rsqrt()
