"""A conventional receiver as a model."""

from torch import Tensor

from neuralpolar.devices import precision
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR


class Received(LLR):
    """The classical decoder on the logits of a receiver. It is the baseline of a training.

    Args:
        receiver: Gives the logits.
        like: A model whose front end and provenance this one takes over.
    """

    architecture = "receiver"

    def __init__(self, receiver: Receiver, like: Model | None = None) -> None:
        super().__init__()
        self.equaliser, self.layout = receiver, receiver.layout
        self.width = max(1, 2**receiver.width // receiver.width)
        if like:
            self.front_end, self.provenance = like.front_end, like.provenance

    @property
    def fitted_receiver(self) -> Receiver:
        return self.equaliser

    def channel_logits(self, y: Tensor, wide: bool) -> Tensor:
        return self.equaliser.logits(self.equaliser(y)).to(precision(wide, y))
