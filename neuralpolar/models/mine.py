"""Learned logits for the classical decoder."""

from torch import Tensor

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import Layout
from neuralpolar.devices import precision
from neuralpolar.models.learned import EmbeddingNetwork, LearnedModel
from neuralpolar.models.llr import LLR
from neuralpolar.tensors import from_anywhere


class MINE(LLR, LearnedModel):
    """E is T(1, y) - T(0, y), for the potential T that MINE learns. It ignores channel memory.

    Args:
        window: T sees this many output symbols on each side.
        hidden: The units in each hidden layer of T.
        layers: The number of hidden layers.
        layout: The form of the channel's outputs.
        process: Independent input bits with a bias.
    """

    architecture = "mine"

    def __init__(
        self,
        window: int = 0,
        hidden: int = 32,
        layers: int = 2,
        *,
        layout: Layout = Layout(),  # noqa: B008
        process: InputProcess | None = None,
    ) -> None:
        super().__init__(process=process)
        self.options = {"window": window, "hidden": hidden, "layers": layers}
        self.layout = layout
        self.reader = EmbeddingNetwork(layout, self.options, 2)

    @from_anywhere
    def channel_logits(self, y: Tensor, wide: bool) -> Tensor:
        zero, one = self.reader(y).unbind(-1)
        return (one - zero).to(precision(wide, y))
