"""Finite-state channels with discrete outputs."""

from typing import Any

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel, log_ratio, look_up, precision_for, uniform_like
from neuralpolar.checks import InputError, probability
from neuralpolar.codes.bits import random_bits
from neuralpolar.devices import moved
from neuralpolar.tensors import as_tensor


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

    def __init__(self, emission: Any, transition: Any) -> None:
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
        return (_pick(outcomes, states) // self.states).float()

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


def _pick(by_state: Tensor, states: Tensor) -> Tensor:
    return by_state.gather(-1, states[..., None])[..., 0]


def state_sequence(moves: Tensor, first: Tensor) -> Tensor:
    """The state before each step, given each step's map ``[..., n, s]`` to the next state."""
    n = moves.shape[-2]
    if n <= 1:
        return first[..., :n]
    even, odd = moves[..., 0::2, :], moves[..., 1::2, :]
    if n % 2:
        odd = torch.cat([odd, odd[..., :1, :]], dim=-2)  # a filler, whose result is never used
    before_even = state_sequence(odd.gather(-1, even), first)
    return torch.stack([before_even, _pick(even, before_even)], dim=-1).flatten(-2)[..., :n]


def _joint_law(emission: Any, transition: Any) -> Tensor:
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


def check_rows(name: str, table: Tensor) -> None:
    valid = (table >= 0).all(-1) & ((table.sum(-1) - 1).abs() < 1e-4)
    if not valid.all():
        row = (~valid).nonzero()[0].tolist()
        raise InputError(
            f"{name}{''.join(f'[{i}]' for i in row)} is {table[tuple(row)].tolist()}; "
            "probabilities must be 0 or more and sum to 1"
        )


def long_run_law(step: Tensor) -> Tensor:
    """The share of time in each state, from a uniform start."""
    # The lazy chain has the same law, and reaches it even if the chain is periodic.
    lazy_step = (step / step.sum(1, keepdim=True) + torch.eye(len(step))) / 2
    law = torch.linalg.matrix_power(lazy_step, 2**30).mean(0)
    return law / law.sum()
