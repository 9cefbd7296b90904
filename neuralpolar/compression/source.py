"""The law of a source, and of what its decoder knows."""

import math

import torch
from torch import Tensor

from neuralpolar.channels.finite_state import burst_chain
from neuralpolar.channels.inputs import MAX_STATES, check_rows, sample_outcomes
from neuralpolar.checks import InputError, instance_of, whole_number
from neuralpolar.models.strict import total
from neuralpolar.tensors import TensorLike, as_tensor

MAX_SYMBOLS = 2**16


class SymbolSource:
    """Symbols x from a hidden Markov chain, each with side information y.

    Every block starts in a uniform state. Both ends of a code need the very same numbers.

    Args:
        table: P(x, y, next state | state), indexed ``[state][x][y][next state]``. Without side
            information the axis of y may be left out, as in `InputProcess.table`.

    Attributes:
        q: The number of values of x.
        sides: The number of values of y.
    """

    def __init__(self, table: TensorLike) -> None:
        law = _probabilities("table", table)
        self.table = law[:, :, None] if law.ndim == 3 else law
        shape = self.table.shape
        if len(shape) != 4 or shape[0] != shape[3] or not 1 <= shape[0] <= MAX_STATES:
            raise InputError(
                f"table has shape {list(law.shape)}; expected [states, symbols, states] or "
                f"[states, symbols, side values, states], with 1 to {MAX_STATES} states"
            )
        self.states, self.sides = shape[0], shape[2]
        self.q = whole_number("the number of symbols", shape[1], 2, MAX_SYMBOLS)
        check_rows("table", self.table.flatten(1))

    @classmethod
    def memoryless(cls, pmf: TensorLike) -> "SymbolSource":
        """From P(x), or from P(x, y) indexed ``[x][y]``."""
        law = _probabilities("pmf", pmf)
        if law.ndim not in (1, 2) or not law.numel():
            raise InputError(f"pmf has shape {list(law.shape)}; expected [x] or [x, y]")
        if not ((law >= 0).all() and abs(law.sum() - 1) < 1e-4):
            raise InputError(f"pmf sums to {law.sum():g}; it must sum to 1, with nothing below 0")
        return cls(law.reshape(1, len(law), -1, 1))

    @classmethod
    def hidden_markov(cls, transitions: TensorLike, emissions: TensorLike) -> "SymbolSource":
        """From P(next state | state) and P(x | state), both with one row a state."""
        moves = _probabilities("transitions", transitions)
        symbols = _probabilities("emissions", emissions)
        if symbols.ndim != 2 or moves.shape != (len(symbols),) * 2:
            raise InputError(
                f"transitions has shape {list(moves.shape)} and emissions {list(symbols.shape)}; "
                "expected [states, states] and [states, symbols]"
            )
        check_rows("transitions", moves)
        check_rows("emissions", symbols)
        return cls(symbols[:, :, None] * moves[:, None])

    @classmethod
    def gilbert_elliott(
        cls,
        good_to_bad: float = 0.01,
        bad_to_good: float = 0.1,
        p_good: float = 0.01,
        p_bad: float = 0.4,
    ) -> "SymbolSource":
        """The errors of `channels.GilbertElliott`."""
        return cls.hidden_markov(*burst_chain(good_to_bad, bad_to_good, p_good, p_bad))

    @property
    def entropy(self) -> float:
        """H(X | Y) of a memoryless source, in bits."""
        if self.states > 1:
            raise InputError("the entropy rate of a source with memory has no closed form")
        joint, entropies = self.table[0, :, :, 0], torch.special.entr
        return float(entropies(joint).sum() - entropies(joint.sum(0)).sum()) / math.log(2)

    def sample(
        self, frames: int, n: int, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """x and y, both ``[frames, n]``, on the generator's device."""
        frames, n = whole_number("frames", frames), whole_number("n", n)
        generator = generator or torch.default_generator
        section = self.table.flatten(1, 2).transpose(0, 1)
        outcomes = sample_outcomes(section, frames, n, generator)
        return outcomes // self.sides, outcomes % self.sides

    def levels(self) -> list["SymbolSource"]:
        """One source for each digit of x, whose bases are the prime factors of q.

        A level's side information is ``y * (product of the earlier bases) + earlier digits``. The
        most significant digit comes first.
        """
        bases = _prime_factors(self.q)
        if len(bases) == 1:
            return [self]
        if self.states > 1:
            raise InputError(f"a source with memory needs a prime number of symbols, not {self.q}")
        joint, levels = self.table[0, :, :, 0].T, []
        for base in reversed(bases):
            digits = joint.reshape(-1, base)
            levels.append(SymbolSource.memoryless(digits.T))
            joint = total(digits)
        return levels[::-1]

    def checked(self, name: str, values: TensorLike, length: int | None = None) -> Tensor:
        """`values` as int32 symbols ``[..., length]``: of y if the name is "side", or else of x."""
        tensor, size = as_tensor(name, values), self.sides if name == "side" else self.q
        if tensor.ndim == 0 or length not in (None, tensor.shape[-1]) or tensor.is_complex():
            wanted = "symbols" if length is None else length
            raise InputError(
                f"{name} has shape {list(tensor.shape)}; expected real [..., {wanted}]"
            )
        symbols = tensor.int()
        is_stray = (symbols < 0) | (symbols >= size)
        if tensor.is_floating_point() or tensor.dtype == torch.long:
            is_stray |= symbols != tensor
        if is_stray.any():
            raise InputError(f"{name} holds {tensor[is_stray][0].item()}; use 0 to {size - 1}")
        return symbols

    def checked_side(
        self, side: TensorLike | None, shape: tuple[int, ...], device: torch.device
    ) -> Tensor:
        """The side information for symbols of that shape."""
        if side is None and self.sides > 1:
            raise InputError("this source has side information; pass it as side=")
        if side is None:
            return torch.zeros((), dtype=torch.int32, device=device).expand(shape)
        symbols = self.checked("side", side)
        if symbols.shape != shape:
            raise InputError(f"side has shape {list(symbols.shape)}; expected {list(shape)}")
        return symbols.to(device)


def check_source(source: object) -> SymbolSource:
    return instance_of("source", source, SymbolSource)


def _probabilities(name: str, values: TensorLike) -> Tensor:
    tensor = as_tensor(name, values)
    if tensor.is_complex():
        raise InputError(f"{name} is complex; expected probabilities")
    return tensor.detach().to("cpu", torch.float64, copy=True)


def _prime_factors(number: int) -> list[int]:
    factor = next((f for f in range(2, number + 1) if number % f == 0), None)
    return [] if factor is None else [factor, *_prime_factors(number // factor)]
