"""An input process that learns by policy gradient. It needs no gradient of the channel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from neuralpolar import checks
from neuralpolar.channels.inputs import MAX_STATES, InputProcess, sample_outcomes
from neuralpolar.channels.sources import Samples, Simulation
from neuralpolar.checks import Config, InputError
from neuralpolar.models.prior import log_prior
from neuralpolar.tensors import BIT

# A power above its limit costs this many bits for its square, from a little below the limit on.
_STIFFNESS, _MARGIN = 60.0, 0.01


@dataclass(frozen=True)
class LearnedInput:
    """Asks `train` or `capacity` to look for the best input, as ``process=LearnedInput(...)``.

    Args:
        estimator: The rate to climb: "decoder", "dine" or "mine"; by default the function's own.
        states: Of the hidden Markov chain; by default 4, or 1 for "mine".
        smoothing: The share of its steps that are uniform; 0.02 for `train` and 0 for `capacity`.
        steps: Of the search; by default they depend on the estimator.
        n: With `rate`: look for the input with the lowest error rate for a code of this length,
            in place of the one with the highest information rate.
        rate: That code's message bits per bit sent.
        mean_power: On PAM or QAM, the most power, as a share of the uniform input's. By default 1.

    Examples:
        >>> search = npl.LearnedInput(states=1, steps=20)
        >>> npl.capacity(npl.channels.BSC(), "exact", process=search, frames=4).process.states
        1
    """

    estimator: str | None = None
    states: int | None = None
    smoothing: float | None = None
    steps: int | None = None
    n: int | None = None
    rate: float | None = None
    mean_power: float | None = None

    def __post_init__(self) -> None:
        rules: Config = {
            "estimator": partial(checks.one_of, options=("mine", "dine", "decoder")),
            "states": partial(checks.whole_number, low=1, high=MAX_STATES),
            "smoothing": partial(checks.real_number, low=0, high=0.5),
            "steps": partial(checks.whole_number, low=1),
            "n": checks.block_length,
            "rate": partial(checks.positive_number, high=1),
            "mean_power": checks.positive_number,
        }
        if (self.n is None) != (self.rate is None):
            raise InputError("n and rate describe the code together; give both or neither")
        for name, value in vars(self).items():
            vars(self)[name] = None if value is None else rules[name](name, value)

    def may_find(self, process: InputProcess | None) -> bool:
        return process is not None or self.n is not None


class InputPolicy(nn.Module):
    """A hidden Markov chain.

    Args:
        states: The number of its states.
        smoothing: The share of its steps that are uniform. A shaped code's message bits cause
            patterns that the chain avoids, and a decoder fails on those that it thinks impossible.
        gain: Scales its parameters, and so its step beside an estimator's in one optimiser.
        excess: Gives the power by which a section is above its limit.
    """

    def __init__(
        self, states: int, smoothing: float, gain: float, excess: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        self.smoothing, self.excess = smoothing, excess
        # States that start alike would stay alike.
        start = torch.randn(states, 2 * states) if states > 1 else torch.zeros(1, 2)
        self.logits, self.gain = nn.Parameter(start / gain), gain

    def table(self) -> Tensor:
        rows = (self.gain * self.logits).softmax(1)
        return (rows + self.smoothing * (1 / rows.shape[1] - rows)).unflatten(1, (2, -1))

    def process(self) -> InputProcess:
        return InputProcess(self.table().cpu().double().clamp(min=1e-7).round(decimals=7))

    @torch.no_grad()
    def draw(self, channel: Simulation, frames: int, n: int, generator: torch.Generator) -> Samples:
        section = self.table().transpose(0, 1)
        x = sample_outcomes(section, frames, n, generator).to(BIT)
        return Samples(x, channel.send(x, generator), section)

    def loss(self, samples: Samples, information: Tensor) -> Tensor:
        """Make the blocks that carried more than the batch's mean likelier."""
        advantage = information - information.mean()
        section = self.table().transpose(0, 1)
        penalty = _STIFFNESS * (self.excess(section) + _MARGIN).relu().square()
        return penalty - (advantage * log_prior(section, samples.x)).mean()
