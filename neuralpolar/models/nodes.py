"""What a kernel must know to do a model's F, G and H: the results of `Model.node_spec`.

A spec refers to the model's weights and copies none, so it stays true while they are trained or
moved. Equal specs can share a compiled kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from neuralpolar.backends.kernels import STEPS_IN_A_LOGIT
from neuralpolar.codes.matching import Matching

if TYPE_CHECKING:
    from neuralpolar.models.perceptron import Perceptron

EPSILON = 1e-6  # added to an embedding's mean square before it is normalised


def steps_as_logits(y: Tensor) -> Tensor:
    """The input of 8-bit min-sum in floats. A tensor of int8 counts its steps."""
    return y / STEPS_IN_A_LOGIT if y.dtype == torch.int8 else y.float()


class NodeSpec:
    """What a kernel needs of any model. Each kind of arithmetic sets those that apply to it.

    Attributes:
        inputs: Maps outputs to what the kernel takes.
        gain: What the kernel multiplies logits by.
        rule: The check node for logits, as `LLR` names it.
        states: Those of a trellis.
        matching: The bits that are absent, which the nodes pass over as in `models.matched`.
        normalises: Whether the kernel scales the inputs to embeddings.
    """

    inputs: Callable[[Tensor], Any]
    gain = 1.0
    rule = ""
    states = 0
    matching: Matching | None = None
    normalises = False

    @property
    def width(self) -> int:
        """The floats in an embedding."""
        return 1

    @property
    def reads_outputs(self) -> bool:
        """Whether a kernel can take y as it is, if that is float32."""
        return bool(self.rule) and self.inputs in (Tensor.float, steps_as_logits)

    @property
    def int8_unit(self) -> float:
        """The output that an int8 of 1 stands for."""
        return 1 / STEPS_IN_A_LOGIT if self.inputs is steps_as_logits else 1.0

    @property
    def summary(self) -> str:
        """What a user should know of it that the model's name does not tell."""
        return ""


@dataclass(frozen=True)
class LogitNodes(NodeSpec):
    """The arithmetic of `LLR`. The logits are `gain` times the `inputs` ``[frames, bits]``."""

    inputs: Callable[[Tensor], Tensor] = Tensor.float
    gain: float = 1.0
    rule: str = "exact"


@dataclass(frozen=True)
class TrellisNodes(NodeSpec):
    """The arithmetic of `TrellisModel`. `inputs` gives its `log_sections`."""

    states: int = field()
    inputs: Callable[[Tensor], Tensor] = Tensor.float

    @property
    def width(self) -> int:
        return 2 * self.states**2


@dataclass(frozen=True)
class NetworkNodes(NodeSpec):
    """The arithmetic of `NSC`.

    Attributes:
        inputs: Gives the features before they are normalised, and the inputs of `carried`.
        embed: Gives the finished embeddings.
        carried: The exact arithmetic that runs beside the networks, if any.
        normalises: False if `inputs` gives the embeddings themselves, from an E of the user's.
    """

    inputs: Callable[[Tensor], tuple[Tensor, Tensor | None]]
    embed: Callable[[Tensor], Tensor]
    check: "Perceptron"
    bit: "Perceptron"
    decision: "Perceptron"
    carried: LogitNodes | TrellisNodes | None
    matching: Matching | None = None
    normalises: bool = True

    @property
    def features(self) -> int:
        return int(self.check.sizes[-1])

    @property
    def layers(self) -> int:
        """The hidden ones of F and G."""
        return len(self.check.layers) - 1

    @property
    def summary(self) -> str:
        if not self.carried:
            return "F, G and H are networks alone, as in the paper"
        exact = "that trellis" if self.carried.states else "the equaliser's logits"
        return (
            f"the networks correct exact SC on {exact}; trainer.equaliser=false trains them alone"
        )

    @property
    def width(self) -> int:
        return self.features + (self.carried.width if self.carried else 0)
