"""The weights of a code's lightest words.

A min-sum list that hears the zero word without noise has each path's least weight as its cost. So
it holds every word that is lighter than the lightest path which it has dropped.
"""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.tensor.decoder import Listed
from neuralpolar.checks import InputError
from neuralpolar.codes.partial_order import breaches
from neuralpolar.codes.polar import PolarCode, check_code, placement_of
from neuralpolar.decoding.walker import Walker
from neuralpolar.devices import CPU
from neuralpolar.models.llr import LLR

# The cost of a one. Even all the paths that a list drops weigh less than one with a one fewer.
_COST = 32
_MOST_BITS = 2**26


class Spectrum(dict[int, int]):
    """For the lowest weights above zero, the number of codewords.

    Attributes:
        is_exact: If not, the counts are lower bounds, and a lighter word may exist.
    """

    is_exact = True

    @property
    def minimum_distance(self) -> int | None:
        return min(self, default=None)

    def __repr__(self) -> str:
        return super().__repr__() + " (lower bounds)" * (not self.is_exact)


def weight_spectrum(code: PolarCode) -> Spectrum:
    """Count a code's lightest words, with its CRC, precoding and rate matching.

    A code of up to 2^26 / n words gets its whole spectrum. Frozen values only shift a code, so the
    weights are the distances from any one codeword.

    Returns:
        A dictionary from weight to count, with `minimum_distance` and `is_exact`.

    Examples:
        >>> npl.weight_spectrum(npl.PolarCode(8, [3, 5, 6, 7]))
        {4: 14, 8: 1}
    """
    word = check_code(code).segment or code
    if code.process or code.wrapping or word.k != code.k:
        raise InputError("a weight spectrum needs one linear word, without shaping or wrapping")
    most, forks = max(2, _MOST_BITS // word.mother_length), len(word.info_set)
    size = min(most, 2**forks if forks < most.bit_length() else 2**10)
    counts, bound = _lightest(word, size)
    while size < most and bound < math.inf and sum(weight < bound for weight in counts) < 2:
        counts, bound = _lightest(word, size := min(16 * size, most))
    complete = {weight: count for weight, count in counts.items() if weight < bound}
    exact = complete or _by_formula(word)
    spectrum = Spectrum(sorted((exact or counts).items()))
    spectrum.is_exact = bool(exact) or bound == math.inf
    return spectrum


@torch.no_grad()
def _lightest(code: PolarCode, size: int) -> tuple[dict[int, int], float]:
    """The weights on a list of this size, and the weight below which it misses no word."""
    lists: list[Listed] = []
    y = torch.full((1, code.n), -float(_COST), dtype=torch.float32, device=CPU)
    frozen, shares = 0 * placement_of(code, CPU).frozen, (0.0,) * len(code.info_set)

    def keep(_: Tensor, paths: Listed) -> None:
        lists.append(paths)

    Walker(code, LLR("minsum"), "torch", None, set()).lists(y, frozen, size, shares, keep)
    costs, dropped = lists[0].costs[~lists[0].fails], -lists[0].rest.item() / _COST
    counts = Counter((costs / _COST).round().long().tolist()) - Counter([0])
    return counts, math.ceil(dropped - 0.01) if dropped < math.inf else math.inf


def _by_formula(code: PolarCode) -> dict[int, int]:
    """The lightest words of a plain code that keeps the polar partial order.

    See "Algebraic Properties of Polar Codes From a New Polynomial Formalism" by Bardet, Dragoi,
    Otmani and Tillich.
    """
    if code.crc or code.convolution or code.constraints or code.matching or not code.k:
        return {}
    if code.n != code.mother_length or breaches(np.isin(np.arange(code.n), code.info_set)):
        return {}
    ones, bits = min(map(int.bit_count, code.info_set)), range(code.n.bit_length() - 1)
    lightest = (index for index in code.info_set if index.bit_count() == ones)
    powers = (
        sum(1 + (i % 2**bit).bit_count() for bit in bits if not i >> bit & 1) for i in lightest
    )
    return {2**ones: sum(2**power for power in powers)}
