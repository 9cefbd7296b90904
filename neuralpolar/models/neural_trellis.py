"""A trellis over latent states, whose sections come from a network."""

import torch
from torch import Tensor

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import whole_number
from neuralpolar.models.learned import LearnedModel, Reader
from neuralpolar.models.trellis import MAX_STATES, TrellisModel


class NeuralTrellis(TrellisModel, LearnedModel):
    """Only E is learned. F, G and H are exact, so a model trained on short blocks suits any length.

    Args:
        states: The number of latent states. Spare ones keep training out of local optima.
        window: E sees this many output symbols on each side.
        hidden: The units in each hidden layer of E.
        layers: The number of hidden layers.
        layout: The form of the channel's outputs.
        process: The input, if it is not uniform.
    """

    architecture = "neural_trellis"

    def __init__(
        self,
        states: int = 8,
        window: int = 4,
        hidden: int = 64,
        layers: int = 2,
        *,
        layout: Layout = Layout(),  # noqa: B008
        process: InputProcess | None = None,
    ) -> None:
        super().__init__(whole_number("states", states, 1, MAX_STATES))
        self.options = {"states": states, "window": window, "hidden": hidden, "layers": layers}
        self.provenance = {}
        self.layout = layout
        self.reader = Reader(layout, window, hidden, layers, 2 * self.states**2)
        self._shape_for(process)
        self.width = max(self.width, int(hidden))

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return self.reader(y).to(dtype).unflatten(-1, (2, self.states, self.states))
