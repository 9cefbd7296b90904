"""The neural successive-cancellation model.

See "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory" by Aharoni,
Huleihel, Pfister and Permuter.
"""

import torch
from torch import Tensor

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import whole_number
from neuralpolar.models.learned import MAX_WIDTH, LearnedModel, Perceptron, Reader

EPSILON = 1e-6


class NSC(LearnedModel):
    """E, F, G and H are small networks, so the cost does not grow with the channel's memory.

    Args:
        embedding: The numbers in one embedding, d in the paper.
        hidden: The units in each hidden layer.
        layers: The number of hidden layers in E, F and G. H has one.
        window: E sees this many output symbols on each side.
        layout: The form of the channel's outputs.
        process: The input, if it is not uniform.
    """

    architecture = "nsc"

    def __init__(
        self,
        embedding: int = 16,
        hidden: int = 64,
        layers: int = 2,
        window: int = 4,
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

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return normalised(self.reader(y))

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        return normalised(self.check(torch.cat([left, right], dim=-1)))

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        # The bit negates half of the left embedding, as it negates a logit. A network learns such
        # a product only slowly.
        sign = (1 - 2 * bit).to(left.dtype)[..., None]
        odd, even = left.chunk(2, dim=-1)
        return normalised(self.bit(torch.cat([odd * sign, even, right, sign], dim=-1)))

    def soft_decision(self, embedding: Tensor) -> Tensor:
        return self.decision(embedding)[..., 0]


def normalised(embeddings: Tensor) -> Tensor:
    """Scale to unit mean square. Otherwise embeddings blow up at depths that training never saw."""
    return embeddings * (embeddings.square().mean(-1, keepdim=True) + EPSILON).rsqrt()
