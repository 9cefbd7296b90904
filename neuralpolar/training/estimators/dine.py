"""See "Neural Estimation and Optimization of Directed Information over Continuous Spaces" by Tsur,
Aharoni, Goldfeld and Permuter.
"""

import torch
from torch import Tensor, nn

from neuralpolar.channels.sources import Samples
from neuralpolar.models.learned import EmbeddingNetwork
from neuralpolar.models.nsc import normalised
from neuralpolar.models.perceptron import Perceptron
from neuralpolar.training.estimators.base import Variational, exponential

_HIDDEN = 48
_REFERENCES = 4


class DirectedInformation(Variational):
    """How much better the inputs and past outputs predict an output than past outputs alone.

    Both potentials compare the true output with references. These are outputs from other times
    and frames, so they suit discrete, real and complex channels alike.

    Args:
        reader: Embeds each output, as E does in `nsc`. A window would leak the future.
    """

    signs = (1, -1)

    def __init__(self, reader: EmbeddingNetwork) -> None:
        super().__init__()
        self.reader = reader
        bits = self.bits_per_term()
        self.with_inputs = _Potential(bits * reader.features, bits)
        self.without_inputs = _Potential(bits * reader.features, 0)

    def bits_per_term(self) -> int:
        return self.reader.layout.bits_per_symbol

    def moments(self, samples: Samples, generator: torch.Generator | None) -> Tensor:
        frames, bits = len(samples.x), self.bits_per_term()
        symbols = samples.x.shape[1] // bits
        outputs = normalised(self.reader(samples.y[:, :symbols])).reshape(frames, symbols, -1)
        inputs = 1 - 2 * samples.x[:, : symbols * bits].reshape(frames, symbols, bits).to(outputs)
        places = torch.randint(
            frames * symbols,
            (_REFERENCES, frames, symbols),
            generator=generator,
            device=inputs.device,
        )
        potentials = torch.stack(
            [
                self.with_inputs(inputs, outputs, places),
                self.without_inputs(inputs[..., :0], outputs, places),
            ]
        )
        return torch.stack(
            [potentials[:, 0].mean(2), exponential(potentials[:, 1:]).mean((1, 3))], dim=1
        )


class _Potential(nn.Module):
    """T(present input, output | the past). Only true outputs ever enter the recurrent state."""

    def __init__(self, features: int, inputs: int) -> None:
        super().__init__()
        self.history = nn.GRU(inputs + features, _HIDDEN, batch_first=True)
        self.context = nn.Linear(_HIDDEN + inputs, _HIDDEN)
        self.output = nn.Linear(features, _HIDDEN, bias=False)
        self.head = Perceptron(_HIDDEN, _HIDDEN, 1, 1)

    def forward(self, inputs: Tensor, outputs: Tensor, places: Tensor) -> Tensor:
        """``[1 + references, frames, symbols]``: T of the true outputs, then of the references."""
        states, _ = self.history(torch.cat([inputs, outputs], dim=-1))
        before = nn.functional.pad(states, (0, 0, 1, -1))
        true_outputs = self.output(outputs)
        candidates = torch.cat(
            [true_outputs[None], nn.functional.embedding(places, true_outputs.flatten(0, 1))]
        )
        context = self.context(torch.cat([before, inputs], dim=-1))
        return self.head(nn.functional.silu(context + candidates))[..., 0]
