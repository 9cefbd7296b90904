"""An input process that learns by policy gradient. It needs no gradient of the channel."""

import torch
from torch import Tensor, nn

from neuralpolar.channels.inputs import MAX_STATES, InputProcess, sample_bits
from neuralpolar.channels.sources import Samples, Simulation
from neuralpolar.checks import real_number, whole_number
from neuralpolar.models.prior import log_prior


class InputPolicy(nn.Module):
    """A hidden Markov chain.

    Args:
        states: The number of its states.
        smoothing: The share of its steps that are uniform. A shaped code's message bits cause
            patterns that the chain avoids, and a decoder fails on those that it thinks impossible.
        gain: Scales its parameters, and so its step beside an estimator's in one optimiser.
    """

    def __init__(self, states: int, smoothing: float, gain: float) -> None:
        super().__init__()
        states = whole_number("states", states, 1, MAX_STATES)
        self.smoothing = real_number("smoothing", smoothing, 0, 0.5)
        # States that start alike would stay alike.
        start = torch.randn(states, 2 * states) if states > 1 else torch.zeros(1, 2)
        self.logits, self.gain = nn.Parameter(start / gain), gain

    def table(self) -> Tensor:
        rows = (self.gain * self.logits).softmax(1)
        return (rows + self.smoothing * (1 / rows.shape[1] - rows)).unflatten(1, (2, -1))

    def process(self) -> InputProcess:
        return InputProcess(self.table().double().clamp(min=1e-7).round(decimals=7))

    @torch.no_grad()
    def draw(self, channel: Simulation, frames: int, n: int, generator: torch.Generator) -> Samples:
        section = self.table().transpose(0, 1)
        x = sample_bits(section, frames, n, generator)
        return Samples(x, channel.send(x, generator), section)

    def loss(self, samples: Samples, information: Tensor) -> Tensor:
        """Make the blocks that carried more than the batch's mean likelier."""
        advantage = information - information.mean()
        return -(advantage * log_prior(self.table().transpose(0, 1), samples.x)).mean()
