"""Input processes, which are the law of the bits that enter a channel, and their Markov chains."""

import math

import torch
from torch import Tensor

from neuralpolar.channels.base import precision_for
from neuralpolar.checks import Config, InputError, instance_of, real_number, whole_number
from neuralpolar.devices import moved, widest
from neuralpolar.seeds import offspring
from neuralpolar.tensors import BIT, TensorLike, as_tensor

MAX_STATES = 16
_RAREST = 1e-6


class InputProcess:
    """Bits from a hidden Markov chain.

    Args:
        table: P(bit, next state | state), indexed ``[state][bit][next state]``. If its zeros forbid
            some words, a designed code never sends those.
        start: The state in which each block starts, as a periodic chain needs. By default it is a
            uniform one that nobody knows.

    Examples:
        >>> InputProcess.bernoulli(0.25)
        InputProcess([[[0.75], [0.25]]])
    """

    def __init__(self, table: TensorLike, start: int | None = None) -> None:
        array = as_tensor("table", table)
        states = len(array) if array.ndim else 0
        is_table = array.shape == (states, 2, states) and not array.is_complex()
        if not (is_table and 1 <= states <= MAX_STATES):
            raise InputError(
                f"table has shape {list(array.shape)}; expected real numbers [states, 2, states], "
                f"with 1 to {MAX_STATES} states"
            )
        self._table = array.detach().to("cpu", torch.float64, copy=True)
        check_rows("table", self._table.flatten(1))
        if states == 1 and not self._table.all():
            raise InputError("table has only one value of the bit, which carries nothing")
        self._start = None if start is None else whole_number("start", start, 0, states - 1)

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
    def start(self) -> int | None:
        return self._start

    @property
    def is_constrained(self) -> bool:
        """Whether some word has probability zero."""
        leads = self._table > 0
        seen: set[tuple[int, ...]] = set()
        frontier = {tuple(range(self.states)) if self.start is None else (self.start,)}
        while frontier and () not in frontier:
            seen |= frontier
            after = (leads[list(states), bit].any(0) for states in frontier for bit in (0, 1))
            frontier = {tuple(is_reached.nonzero()[:, 0].tolist()) for is_reached in after} - seen
        return bool(frontier)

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
        """The sections of a block after which the chain starts afresh, or the single one."""
        sections = self.section().repeat(block or 1, 1, 1, 1)
        if block and self.start is not None:
            sections[0] = self.section()[:, self.start, None]
        elif block:  # Python sums in one order on every machine
            ends = [[math.fsum(row) / self.states for row in rows] for rows in sections[0].tolist()]
            sections[-1] = torch.tensor(ends, dtype=torch.float64)[..., None]
        return sections

    def law(self, n: int) -> Tensor:
        """One section for all of `n` bits if that will do, and otherwise one for each."""
        return self.sections(None if self.start is None else n)

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Tensor:
        """int8 bits ``[frames, n]``."""
        return sample_outcomes(self.section(), frames, n, generator, self.start).to(BIT)

    def __eq__(self, other: object) -> bool:
        law = self.table, self.start
        return isinstance(other, InputProcess) and (other.table, other.start) == law

    def __hash__(self) -> int:
        return hash(tuple(self._table.flatten().tolist()))

    def __repr__(self) -> str:
        start = "" if self.start is None else f", start={self.start}"
        return f"InputProcess({self.table}{start})"

    def __str__(self) -> str:
        if self.states == 1:
            return f"independent input bits with P(1) = {self.share_of_ones:.4g}"
        kind = f"{'constrained ' * self.is_constrained}{self.states}-state input"
        return f"a {kind} with P(1) = {self.share_of_ones:.3g} and flip rate {self.flip_rate:.3g}"


def check_process(process: object) -> InputProcess | None:
    remedy = "expected an InputProcess"
    return None if process is None else instance_of("process", process, InputProcess, remedy)


def input_states(process: object) -> int:
    """The states of a process, which is checked. Uniform input, None, has one."""
    return checked.states if (checked := check_process(process)) else 1


def input_settings(process: InputProcess | None) -> Config:
    """Describe a process in the form of the `input` config group."""
    if process is None:
        return {"process": "uniform"}
    return {"process": "markov", "flip": None, "table": process.table, "start": process.start}


def describe(process: InputProcess | None) -> str:
    return str(process or "uniform input")


def sample_outcomes(
    section: Tensor, frames: int, n: int, generator: torch.Generator, start: int | None = None
) -> Tensor:
    """Draw ``[frames, n]`` from a section ``[outcome, state, next state]``, from any `start`."""
    states, device = section.shape[1], generator.device
    dtype = precision_for(section.detach()) if section.is_cpu else torch.float32
    if dtype == torch.float64 != widest(device):
        host = offspring(generator, section.device)
        return sample_outcomes(section, frames, n, host, start).to(device)
    by_state = section.transpose(0, 1).flatten(1)
    cumulative = by_state.to(torch.promote_types(section.dtype, dtype)).cumsum(1)
    thresholds = moved(cumulative / cumulative[:, -1:], device, dtype)
    # One draw a step fixes the bit and the next state from every state at once.
    draws = torch.rand(frames * n, generator=generator, device=device, dtype=dtype)
    outcomes = torch.searchsorted(thresholds, draws.expand(states, -1).contiguous(), right=True)
    outcomes = outcomes.T.reshape(frames, n, states)
    first = torch.randint(states, (frames, 1), generator=generator, device=device)
    visited = state_sequence(outcomes % states, first if start is None else first.fill_(start))
    return outcomes.gather(2, visited[..., None])[..., 0] // states


def state_sequence(moves: Tensor, first: Tensor) -> Tensor:
    """The state before each step, given each step's map ``[..., n, s]`` to the next state."""
    n = moves.shape[-2]
    if n <= 1:
        return first[..., :n]
    even, odd = moves[..., 0::2, :], moves[..., 1::2, :]
    if n % 2:
        odd = torch.cat([odd, odd[..., :1, :]], dim=-2)  # a filler, whose result is never used
    before_even = state_sequence(odd.gather(-1, even), first)
    return torch.stack([before_even, pick(even, before_even)], dim=-1).flatten(-2)[..., :n]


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


def pick(by_state: Tensor, states: Tensor) -> Tensor:
    """For each step, its entry ``[..., n, s]`` for the state that the step starts in."""
    return by_state.gather(-1, states[..., None])[..., 0]
