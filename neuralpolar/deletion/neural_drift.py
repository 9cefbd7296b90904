"""A trellis over the drift, whose edges come from a network."""

import math
from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from neuralpolar.channels.base import PADDING
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError, whole_number
from neuralpolar.deletion.drift import DriftModel, Edges
from neuralpolar.deletion.pileup import ALIGNMENT_RATES, Pileup, PileupNetwork
from neuralpolar.models.exact import DRIFT_TOLERANCE
from neuralpolar.models.learned import EmbeddingNetwork, LearnedModel

_MOST_REACH = 8
# The share of clusters that are taken for noise, so that one of them cannot spoil a rate.
_STRAYS = 1e-3


class NeuralDrift(DriftModel, LearnedModel):
    """For outputs of variable length. It assumes only that each bit gives a few outputs, in order.

    It learns from short words without guard bands, and then suits any length and any guard bands.
    For clusters of reads it corrects the trellis of their consensus, and suits any number of reads.

    Args:
        reach: The most outputs that one symbol can give: 1 if the channel only deletes.
        window: The network sees this many outputs on each side. For clusters, each layer does.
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
        if not layout.variable_length or layout.bits_per_symbol > 1 + layout.clustered:
            raise InputError(
                f"model=neural_drift is for outputs of variable length, not for {layout}; "
                "use model=neural_trellis"
            )
        least = 1 + layout.clustered  # a consensus may be longer than its strand
        reach = whole_number("reach", reach, least, _MOST_REACH)
        super().__init__(reach, process, DRIFT_TOLERANCE, layout)
        self.options = {"reach": reach, "window": window, "hidden": hidden, "layers": layers}
        if layout.clustered:
            network = PileupNetwork(self.letters, self.reach, self.options)
            self.reader = cast(EmbeddingNetwork, network)
            self.turned = nn.Parameter(torch.tensor(-3.0))  # the logit of the other strand
        else:
            self.reader = EmbeddingNetwork(Layout(), self.options, 2 * (self.reach + 1))

    def log_edges(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        # A word's end must look the same however much padding follows it.
        features = self.reader(pad(y, (0, self.reader.window + 1), value=PADDING))
        return features[:, : y.shape[1] + 1].to(dtype).unflatten(2, (2, -1))

    def cluster_edges(self, y: Tensor, steps: int, dtype: torch.dtype) -> Iterator[Edges]:
        pileup = Pileup.of(y, steps, self.letters, ALIGNMENT_RATES)
        rows = torch.arange(len(y), device=y.device)
        yield Edges(rows, self.reader(pileup, steps).to(dtype), pileup.lengths)

    def log_posterior(self, x: Tensor, y: Tensor) -> Tensor:
        """A cluster may also be of the other strand, or of none at all."""
        if not self.layout.clustered:
            return super().log_posterior(x, y)
        if self.letters == 2:
            aligned = self.log_posteriors(x[None], y)[0]
        else:
            other = 1 - x.unflatten(1, (-1, 2)).flip(1).flatten(1)
            sides = logsigmoid(torch.stack([-self.turned, self.turned]))[:, None]
            aligned = (self.log_posteriors(torch.stack([x, other]), y) + sides).logsumexp(0)
        noise = aligned.new_tensor(math.log(_STRAYS) - x.shape[1] * math.log(2))
        return (aligned + math.log1p(-_STRAYS)).logaddexp(noise)
