"""Input processes: the law of the bits that enter a channel."""

import math
from typing import Any

import torch
from torch import Tensor

from neuralpolar.channels.base import precision_for
from neuralpolar.channels.finite_state import check_rows, long_run_law, state_sequence
from neuralpolar.checks import InputError, real_number
from neuralpolar.tensors import BIT, as_tensor, is_readable

MAX_STATES = 16
_RAREST = 1e-6


class InputProcess:
    """Bits from a hidden Markov chain. Each block starts in a uniform state that nobody knows.

    Args:
        table: P(bit, next state | state), indexed ``[state][bit][next state]``.

    Examples:
        >>> InputProcess.bernoulli(0.25)
        InputProcess([[[0.75], [0.25]]])
    """

    def __init__(self, table: Any) -> None:
        given = as_tensor("table", table)
        states = len(given) if given.ndim else 0
        if (
            given.shape != (states, 2, states)
            or not 1 <= states <= MAX_STATES
            or given.is_complex()
        ):
            raise InputError(
                f"table has shape {list(given.shape)}; expected real numbers [states, 2, states], "
                f"with 1 to {MAX_STATES} states"
            )
        self._table = given.detach().to("cpu", torch.float64, copy=True)
        check_rows("table", self._table.flatten(1))
        if states == 1 and not self._table.all():
            raise InputError("table has only one value of the bit, which carries nothing")

    @classmethod
    def bernoulli(cls, p: float) -> "InputProcess":
        """Independent bits that are 1 with probability `p`."""
        p = real_number("p", p, _RAREST, 1 - _RAREST)
        return cls([[[1 - p], [p]]])

    @classmethod
    def markov(cls, flip: float) -> "InputProcess":
        """Each bit differs from the one before with probability `flip`."""
        flip = real_number("flip", flip, _RAREST, 1 - _RAREST)
        return cls([[[1 - flip, 0], [0, flip]], [[flip, 0], [0, 1 - flip]]])

    @property
    def table(self) -> list[list[list[float]]]:
        return self._table.tolist()

    @property
    def states(self) -> int:
        return len(self._table)

    @property
    def share_of_ones(self) -> float:
        """P(bit = 1) in the long run."""
        zero, one = self.section()
        return float(long_run_law(zero + one) @ one.sum(1))

    @property
    def flip_rate(self) -> float:
        """P(a bit differs from the one before) in the long run."""
        zero, one = self.section()
        return float(long_run_law(zero + one) @ (zero @ one + one @ zero).sum(1))

    def section(self) -> Tensor:
        """The table as a trellis section: float64 ``[bit, state, next state]``."""
        return self._table.transpose(0, 1).clone(memory_format=torch.contiguous_format)

    def sections(self, block: int | None) -> Tensor:
        """The sections of a block after which the state is uniform again, or the single one."""
        sections = self.section().repeat(block or 1, 1, 1, 1)
        if block:  # Python sums in one order on every machine
            ends = [[math.fsum(row) / self.states for row in rows] for rows in sections[0].tolist()]
            sections[-1] = torch.tensor(ends, dtype=torch.float64)[..., None]
        return sections

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InputProcess) and self.table == other.table

    def __hash__(self) -> int:
        return hash(tuple(self._table.flatten().tolist()))

    def __repr__(self) -> str:
        return f"InputProcess({self.table})"

    def __str__(self) -> str:
        if self.states == 1:
            return f"independent input bits with P(1) = {self.share_of_ones:.4g}"
        return (
            f"a {self.states}-state input with P(1) = {self.share_of_ones:.3g} and flip rate "
            f"{self.flip_rate:.3g}"
        )


def check_process(process: Any) -> InputProcess | None:
    if process is not None and not isinstance(process, InputProcess):
        raise InputError(f"process is a {type(process).__name__}; expected an InputProcess")
    return process


def input_states(process: Any) -> int:
    """The states of a process, which is checked. Uniform input, None, has one."""
    return process.states if check_process(process) else 1


def describe(process: InputProcess | None) -> str:
    return str(process or "uniform input")


def sample_bits(section: Tensor, frames: int, n: int, generator: torch.Generator) -> Tensor:
    """int8 bits ``[frames, n]`` from the process with this section."""
    return sample_outcomes(section, frames, n, generator).to(BIT)


def sample_outcomes(section: Tensor, frames: int, n: int, generator: torch.Generator) -> Tensor:
    """``[frames, n]`` from a section ``[outcome, state, next state]`` and a uniform first state."""
    states, device = section.shape[1], section.device
    dtype = precision_for(section.detach()) if is_readable(section) else torch.float32
    cumulative = (
        section.transpose(0, 1).flatten(1).to(torch.promote_types(section.dtype, dtype)).cumsum(1)
    )
    thresholds = (cumulative / cumulative[:, -1:]).to(dtype)
    # One draw a step fixes the bit and the next state from every state at once.
    draws = torch.rand(frames * n, generator=generator, device=device, dtype=dtype)
    outcomes = torch.searchsorted(thresholds, draws.expand(states, -1).contiguous(), right=True)
    outcomes = outcomes.T.reshape(frames, n, states)
    first = torch.randint(states, (frames, 1), generator=generator, device=device)
    visited = state_sequence(outcomes % states, first)
    return outcomes.gather(2, visited[..., None])[..., 0] // states
