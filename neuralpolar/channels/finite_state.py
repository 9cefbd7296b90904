"""Finite-state channels with discrete outputs."""

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel, log_ratio, look_up, precision_for, uniform_like
from neuralpolar.channels.inputs import check_rows, long_run_law, pick, state_sequence
from neuralpolar.checks import InputError, probability
from neuralpolar.devices import moved
from neuralpolar.seeds import random_bits
from neuralpolar.tensors import TensorLike, as_tensor


class FiniteState(Channel):
    """A channel given by its tables. Outputs and states are counted from 0.

    Args:
        emission: P(y | s, x), indexed ``[s][x][y]``.
        transition: The law of the next state s', indexed ``[s][s']``, ``[s][x][s']`` or
            ``[s][x][y][s']``, according to what it depends on.
    """

    states: int
    log_table: Tensor
    logit_table: Tensor
    thresholds: Tensor

    def __init__(self, emission: TensorLike, transition: TensorLike) -> None:
        super().__init__()
        joint = _joint_law(emission, transition)
        self.states, _, self.alphabet_size, _ = joint.shape
        self.register_buffer("log_table", joint.permute(2, 1, 0, 3).log(), persistent=False)

        occupancy = long_run_law(joint.sum(2).mean(1))
        marginal = torch.einsum("s,sxyt->yx", occupancy, joint)
        self.register_buffer("logit_table", log_ratio(marginal), persistent=False)

        cumulative = joint.flatten(2).cumsum(-1).transpose(0, 1)
        thresholds = (cumulative / cumulative[..., -1:]).contiguous()
        self.register_buffer("thresholds", thresholds, persistent=False)
        self.precision = precision_for(joint)

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        # One draw a step fixes the outcome (y, s') from every state at once, so the steps can be
        # composed in parallel.
        draws = uniform_like(x, generator, self.precision).flatten().expand(2, self.states, -1)
        thresholds = moved(self.thresholds, x.device, draws.dtype)
        by_input = torch.searchsorted(thresholds, draws.contiguous(), right=True)
        outcomes = torch.where(x.flatten().bool(), by_input[1], by_input[0])
        outcomes = outcomes.T.reshape(*x.shape, self.states)
        first = torch.randint(self.states, (*x.shape[:-1], 1), generator=generator, device=x.device)
        states = state_sequence(outcomes % self.states, first)
        return (pick(outcomes, states) // self.states).float()

    def logits(self, y: Tensor) -> Tensor:
        return look_up(self.logit_table, y)

    def log_sections(self, y: Tensor) -> Tensor:
        return look_up(self.log_table, y)


class Ising(FiniteState):
    """The output is the present input or the one before, with equal probability."""

    def __init__(self) -> None:
        super().__init__(_input_or_state(), torch.eye(2).expand(2, 2, 2))

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        inputs = _after_random_state(x, generator)
        delayed = random_bits(x.shape, generator, x.device)
        return (x ^ (delayed & (x ^ inputs[..., :-1]))).float()


class Trapdoor(FiniteState):
    """The input joins a stored bit; either leaves, with equal probability, and the other stays."""

    def __init__(self) -> None:
        bit = torch.arange(2)
        super().__init__(_input_or_state(), torch.eye(2)[bit[:, None, None] ^ bit[:, None] ^ bit])

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        inputs = _after_random_state(x, generator)
        stays = random_bits(inputs.shape, generator, x.device)
        last_stored = (stays * torch.arange(inputs.shape[-1], device=x.device)).cummax(-1).values
        stored = inputs.gather(-1, last_stored)
        return (stored[..., :-1] ^ x ^ stored[..., 1:]).float()


class GilbertElliott(FiniteState):
    """Bursts of errors: a good and a bad binary symmetric channel, switched by a Markov chain."""

    def __init__(
        self,
        good_to_bad: float = 0.01,
        bad_to_good: float = 0.1,
        p_good: float = 0.01,
        p_bad: float = 0.4,
    ) -> None:
        moves, errors = burst_chain(good_to_bad, bad_to_good, p_good, p_bad)
        super().__init__([[row, row[::-1]] for row in errors], moves)


def burst_chain(
    good_to_bad: float, bad_to_good: float, p_good: float, p_bad: float
) -> tuple[list[list[float]], list[list[float]]]:
    """P(next state | state) and P(error | state) of the Gilbert-Elliott model."""
    worsen = probability("good_to_bad", good_to_bad)
    recover = probability("bad_to_good", bad_to_good)
    flips = probability("p_good", p_good), probability("p_bad", p_bad)
    return [[1 - worsen, worsen], [recover, 1 - recover]], [[1 - p, p] for p in flips]


def _input_or_state() -> Tensor:
    return (torch.eye(2)[:, None] + torch.eye(2)) / 2


def _after_random_state(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.cat([random_bits((*x.shape[:-1], 1), generator, x.device), x], dim=-1)


def _joint_law(emission: TensorLike, transition: TensorLike) -> Tensor:
    """P(y, s' | s, x) as ``[s, x, y, s']``."""
    emission = as_tensor("emission", emission).double()
    transition = as_tensor("transition", transition).double()
    if emission.ndim != 3 or emission.shape[1] != 2 or not emission.numel():
        raise InputError(
            f"emission has shape {list(emission.shape)}; expected [states, 2, outputs]"
        )
    states = len(emission)
    shapes = [[*emission.shape[:axes], states] for axes in (1, 2, 3)]
    if list(transition.shape) not in shapes:
        raise InputError(
            f"transition has shape {list(transition.shape)}; "
            f"expected {' or '.join(map(str, shapes))}"
        )
    check_rows("emission", emission)
    check_rows("transition", transition)
    while transition.ndim < 4:
        transition = transition.unsqueeze(-2)
    return emission[..., None] * transition
