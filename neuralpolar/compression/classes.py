"""Compression when only the compressor knows the pmf: section 3.6 of Çaycı's thesis."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, one_of, prime, real_number, whole_number
from neuralpolar.compression.linear import OracleCode
from neuralpolar.compression.model import SymbolModel
from neuralpolar.compression.source import SymbolSource
from neuralpolar.design.densities import MASSES
from neuralpolar.tensors import TensorLike

CONSTRUCTIONS = ("nearest", "dominated")
_ROUNDS = 30


@dataclass(frozen=True)
class QuantisedPmf:
    """A pmf as whole numbers, from which both ends get the same floats.

    Attributes:
        order: The symbols, the likeliest first.
        steps: For all but the last of them, a number below q^beta.
    """

    order: tuple[int, ...]
    steps: tuple[int, ...]
    beta: int

    @property
    def pmf(self) -> list[float]:
        q, rest, shares = len(self.order), Fraction(1), []
        for rank, step in enumerate(self.steps):
            shares.append(_share(rest, q - rank, step, q**self.beta - 1))
            rest -= shares[-1]
        return [float(share) for _, share in sorted(zip(self.order, [*shares, rest], strict=True))]

    @property
    def bits(self) -> float:
        """(q - 1)(beta + 1) symbols."""
        return len(self.steps) * (self.beta + 1) * math.log2(len(self.order))


def _share(rest: Fraction, symbols: int, step: int, top: int) -> Fraction:
    """The largest of some probabilities lies between their mean and their sum, `rest`.

    The top step stands for the middle of its half cell, so that no symbol seems impossible.
    """
    return rest / symbols * (1 + min(Fraction(step), top - Fraction(1, 4)) / top * (symbols - 1))


def quantise_pmf(pmf: TensorLike, beta: int = 3) -> QuantisedPmf:
    """Algorithm 9: `beta` symbols for each probability, within the range that the others leave."""
    shares = _checked_pmf(pmf)
    q, beta = len(shares), whole_number("beta", beta, 1, 64)
    order, top = np.argsort(-shares, kind="stable").tolist(), q**beta - 1
    rest, steps = Fraction(1), []
    for rank, symbol in enumerate(order[:-1]):
        place = (Fraction(shares[symbol]) * (q - rank) / rest - 1) / (q - rank - 1)
        steps.append(min(max(round(place * top), 0), top))
        rest -= _share(rest, q - rank, steps[-1], top)
    return QuantisedPmf(tuple(order), tuple(steps), beta)


class CodeClass:
    """Information sets that are built once, for spike pmfs (1 - p, p / (q - 1), ...).

    The compressor sends a `quantise_pmf` and the number of a set, and both ends call `code`. The
    number comes from `choose`, or from the least of `lengths`, which is better. It is sent because
    choosing takes logarithms, which two machines may round differently.

    Args:
        q: The number of symbols, a prime.
        info_sets: One for each spike, at block length `n`.
        entropies: The spikes' entropies in bits, in rising order.
        construction: "nearest" chooses the spike that is closest in entropy (3.6.2.1). "dominated"
            chooses the first that is the pmf with independent noise added (3.6.2.2), so that its
            set covers the pmf's own.
    """

    def __init__(
        self,
        q: int,
        n: int,
        info_sets: Iterable[Sequence[int]],
        entropies: Iterable[float],
        construction: str = "nearest",
    ) -> None:
        self.q, self.n = prime("q", q), n
        self.info_sets, self.entropies = list(info_sets), [float(entropy) for entropy in entropies]
        self.construction = one_of("construction", construction, CONSTRUCTIONS)
        if not self.entropies or len(self.info_sets) != len(self.entropies):
            raise InputError("a class needs one entropy for each of its information sets")

    @classmethod
    def design(
        cls,
        q: int,
        n: int,
        count: int,
        low: float = 0.0,
        high: float | None = None,
        construction: str = "nearest",
        masses: int = MASSES,
    ) -> "CodeClass":
        """Spread `count` spikes over the entropies from `low` to `high` bits (by default log q).

        Each is in the middle of its share of that range, or for "dominated" at the top.
        """
        most = math.log2(prime("q", q))
        high = most if high is None else real_number("high", high, 0, most)
        low, count = real_number("low", low, 0, high), whole_number("count", count, 1)
        place = 0.5 if one_of("construction", construction, CONSTRUCTIONS) == "nearest" else 1
        entropies = [low + (high - low) * (i + place) / count for i in range(count)]
        spikes = (SymbolSource.memoryless(spike_with(q, entropy)) for entropy in entropies)
        info_sets = [OracleCode.design(spike, n, masses=masses).info_set for spike in spikes]
        return cls(q, n, info_sets, entropies, construction)

    def fitted(
        self, pmfs: Iterable[TensorLike], generator: torch.Generator | None = None
    ) -> "CodeClass":
        """A class of the same size for pmfs like these, whose sets are picked by `lengths`.

        A spike's set serves a pmf badly if one symbol is far rarer than another. So, in turns, each
        pmf goes to its best set, and each set follows rule (3.4) for the mean of its pmfs' errors.
        These come from one block of each pmf, so give some hundreds for each set.
        """
        generator, rows = generator or torch.Generator().manual_seed(0), []
        for pmf in pmfs:
            source = SymbolSource.memoryless(self._checked(pmf))
            _, weights = SymbolModel(source).leaves(*source.sample(1, self.n, generator))
            rows.append(1 - weights[:, 0].amax(1) / weights[:, 0].sum(1))
        if not rows:
            raise InputError("pmfs is empty, so there is nothing to fit")
        costs, is_sent = torch.stack(rows).cpu() * (math.log(self.n, self.q) + 1), self._masks()
        for _ in range(_ROUNDS):
            choices = (is_sent.sum(0) + costs @ (1 - is_sent)).argmin(1)
            for number in choices.unique():
                is_sent[:, number] = costs[choices == number].mean(0) > 1
        info_sets = [mask.nonzero()[:, 0].tolist() for mask in is_sent.T]
        return CodeClass(self.q, self.n, info_sets, self.entropies, self.construction)

    def choose(self, pmf: TensorLike) -> int:
        """The number of the information set for a pmf."""
        shares, entropies = self._checked(pmf), np.array(self.entropies)
        if self.construction == "nearest":
            return int(np.abs(entropies - _entropy(shares)).argmin())
        needed = _entropy(dominated_spike(shares)) - 1e-9
        return min(int(entropies.searchsorted(needed)), len(entropies) - 1)

    def lengths(self, pmf: TensorLike, x: TensorLike) -> Tensor:
        """The bits ``[..., sets]`` that each set would take for blocks ``[..., n]``, under SC."""
        source = SymbolSource.memoryless(self._checked(pmf))
        words = OracleCode(source, self.n, []).compress(x)
        frame, index, _ = words.oracle.cpu().T
        is_sent = self._masks().double()
        mistakes = is_sent.new_zeros(words.bits.numel(), len(self.info_sets))
        mistakes.index_add_(0, frame, 1 - is_sent[index])
        bits = is_sent.sum(0) * math.log2(self.q) + mistakes * math.log2(self.n * self.q)
        return bits.view(*words.bits.shape, len(self.info_sets))

    def code(self, pmf: TensorLike, choice: int, list_size: int = 1) -> OracleCode:
        info_set = self.info_sets[whole_number("choice", choice, 0, len(self.info_sets) - 1)]
        return OracleCode(SymbolSource.memoryless(self._checked(pmf)), self.n, info_set, list_size)

    def _masks(self) -> Tensor:
        """``[n, sets]``: 1 where a symbol is sent."""
        masks = torch.zeros(self.n, len(self.info_sets))
        for number, info_set in enumerate(self.info_sets):
            masks[np.array(info_set, int), number] = 1
        return masks

    def _checked(self, pmf: TensorLike) -> np.ndarray:
        if len(shares := _checked_pmf(pmf)) != self.q:
            raise InputError(f"pmf has {len(shares)} symbols, but the class is for {self.q}")
        return shares


def spike_with(q: int, entropy: float) -> np.ndarray:
    from scipy.optimize import brentq

    if entropy >= _entropy(_spike(q, 0)):
        return _spike(q, 0)
    return _spike(q, brentq(lambda height: _entropy(_spike(q, height)) - entropy, 0, 1))


def dominated_spike(pmf: np.ndarray) -> np.ndarray:
    """Equation (3.12): the spike of least entropy that is `pmf` convolved with some other pmf.

    For a spike of height h that other one is h * (the inverse of `pmf` under convolution) plus
    (1 - h) / q, so the highest h is that at which its least entry is zero.
    """
    q, spectrum = len(pmf), np.fft.fft(pmf)
    if np.abs(spectrum).min() < 1e-12:
        return _spike(q, 0)
    return _spike(q, 1 / (1 - q * min(np.fft.ifft(1 / spectrum).real.min(), 0)))


def _spike(q: int, height: float) -> np.ndarray:
    return (1 - height) / q + height * (np.arange(q) == 0)


def _entropy(pmf: np.ndarray) -> float:
    return float(-pmf @ np.log2(np.where(pmf > 0, pmf, 1)))


def _checked_pmf(pmf: TensorLike) -> np.ndarray:
    source = SymbolSource.memoryless(pmf)
    if source.sides > 1:
        raise InputError("pmf has two axes; expected one probability for each symbol")
    return source.table.flatten().numpy()
