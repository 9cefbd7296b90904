"""A receiver as a model."""

from typing import Any

from torch import Tensor

from neuralpolar.devices import precision
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models.llr import LLR


class Equalised(LLR):
    """The conventional receiver as a model: the equaliser's logits, and the classical decoder."""

    def __init__(self, equaliser: Receiver, front_end: Any, provenance: dict[str, Any]) -> None:
        super().__init__()
        self.equaliser, self.front_end, self.provenance = equaliser, front_end, provenance
        self.layout, self.width = equaliser.layout, max(1, 2**equaliser.width // equaliser.width)

    def channel_logits(self, y: Tensor, wide: bool) -> Tensor:
        logits = self.equaliser.logits(self.equaliser(y))
        return logits.to(precision(wide, y))
