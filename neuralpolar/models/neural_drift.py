"""A trellis over the drift, whose edges come from a network."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.base import PADDING
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import InputError, whole_number
from neuralpolar.models.drift import TOLERANCE, DriftModel
from neuralpolar.models.learned import LearnedModel, Reader

_MOST_REACH = 8


class NeuralDrift(DriftModel, LearnedModel):
    """For outputs of variable length. It assumes only that each bit gives a few outputs, in order.

    It learns from short words without guard bands, and then suits any length and any guard bands.

    Args:
        reach: The most outputs that one bit can give: 1 if the channel only deletes.
        window: The network sees this many outputs on each side.
        hidden: The units in each hidden layer.
        layers: The number of hidden layers.
        layout: The form of the channel's outputs.
        process: The input, if it is not uniform.
    """

    architecture = "neural_drift"

    def __init__(
        self,
        reach: int = 2,
        window: int = 1,
        hidden: int = 32,
        layers: int = 2,
        *,
        layout: Layout = DriftModel.layout,
        process: InputProcess | None = None,
    ) -> None:
        super().__init__(whole_number("reach", reach, 1, _MOST_REACH), process, TOLERANCE)
        if layout != self.layout:
            raise InputError(
                f"model=neural_drift is for outputs of variable length, not for {layout}; "
                "use model=neural_trellis"
            )
        self.options = {"reach": reach, "window": window, "hidden": hidden, "layers": layers}
        self.provenance = {}
        self.reader = Reader(Layout(), self.options, 2 * (self.reach + 1))

    def log_edges(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        # A word's end must look the same however much padding follows it.
        features = self.reader(pad(y, (0, self.reader.window + 1), value=PADDING))
        return features[:, : y.shape[1] + 1].to(dtype).unflatten(2, (2, -1))
