"""What a kernel must know to do a model's F, G and H: the results of `Model.node_spec`.

A spec refers to the model's weights and copies none, so it stays true while they are trained or
moved. Equal specs can share a compiled kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from neuralpolar.codes.matching import Matching
from neuralpolar.models.perceptron import Perceptron

EPSILON = 1e-6  # added to an embedding's mean square before it is normalised


@dataclass(frozen=True)
class LogitNodes:
    """The arithmetic of `LLR`. The logits are `gain` times the `inputs` ``[frames, bits]``."""

    inputs: Callable[[Tensor], Tensor] = Tensor.float
    gain: float = 1.0
    rule: str = "exact"

    width = 1

    @property
    def reads_outputs(self) -> bool:
        """Whether a kernel can take y as it is."""
        return self.inputs is Tensor.float


@dataclass(frozen=True)
class TrellisNodes:
    """The arithmetic of `TrellisModel`. `inputs` gives its `log_sections`."""

    states: int
    inputs: Callable[[Tensor], Tensor] = Tensor.float

    @property
    def width(self) -> int:
        return 2 * self.states**2


@dataclass(frozen=True)
class NetworkNodes:
    """The arithmetic of `NSC`.

    Attributes:
        inputs: Gives the features before they are normalised, and the inputs of `carried`.
        embed: Gives the finished embeddings.
        carried: The exact arithmetic that runs beside the networks, if any.
        matching: The bits that are absent, which the nodes pass over as in `models.matched`.
        normalises: False if `inputs` gives the embeddings themselves, from an E of the user's.
    """

    inputs: Callable[[Tensor], tuple[Tensor, Tensor | None]]
    embed: Callable[[Tensor], Tensor]
    check: Perceptron
    bit: Perceptron
    decision: Perceptron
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
    def width(self) -> int:
        return self.features + (self.carried.width if self.carried else 0)


NodeSpec = LogitNodes | TrellisNodes | NetworkNodes
