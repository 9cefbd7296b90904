"""Runs of zeros that help a decoder to find its place after deletions.

See "Stronger Polarization for the Deletion Channel" by Arava and Tal.
"""

from dataclasses import dataclass
from decimal import Context, Decimal
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import MAX_LENGTH, as_list, probability, whole_number
from neuralpolar.codes.transform import bit_reversal
from neuralpolar.codes.wrapping import Wrapping


@dataclass(frozen=True)
class GuardBands(Wrapping):
    """g(x, n0, xi): a word of 2^n bits gets floor(2^((1 - xi)(n - 1))) zeros between its halves.

    So does each half, down to blocks of 2^n0 bits.

    Examples:
        >>> GuardBands(n0=4, xi=0.1).length(128)
        262
    """

    kind = "guard_bands"
    requirement = "guard bands need a channel that deletes or inserts, such as channel=deletion"
    n0: int
    xi: float = 0.1

    def __post_init__(self) -> None:
        vars(self)["n0"] = whole_number("guard_n0", self.n0, 0, MAX_LENGTH.bit_length() - 1)
        vars(self)["xi"] = probability("guard_xi", self.xi)

    def block(self, n: int) -> int:
        return min(n, 1 << self.n0)

    def length(self, n: int) -> int:
        return int(self.positions(n)[-1]) + 1

    @lru_cache(maxsize=32)  # noqa: B019
    def positions(self, n: int) -> np.ndarray:
        """Where each bit of the word is sent."""
        positions, exact = np.arange(self.block(n)), Context(prec=40)
        while len(positions) < n:
            # Decimal arithmetic gives the same floor on every machine.
            share = exact.subtract(1, Decimal(repr(self.xi)))
            zeros = int(exact.power(2, exact.multiply(share, len(positions).bit_length() - 1)))
            positions = np.concatenate([positions, positions + positions[-1] + 1 + zeros])
        return positions

    def wrap(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        n = x.shape[1]
        positions = torch.tensor(self.positions(n), device=x.device)
        return x.new_zeros(len(x), self.length(n)).index_copy_(1, positions, x)

    def carriers(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        carried = np.full(self.length(n), -1)
        carried[self.positions(n)] = bit_reversal(n, torch.device("cpu")).numpy()
        return carried, np.zeros_like(carried)

    def __str__(self) -> str:
        return f"guard bands n0={self.n0}, xi={self.xi:g}"


def candidates(
    n: int, n0: int | str | list[int], xi: float | str | list[float] | None
) -> list[GuardBands]:
    """The distinct bands among these values. "auto" means all that are worth trying."""
    xi = ("auto" if n0 == "auto" else GuardBands.xi) if xi is None else xi
    levels = range(min(2, n.bit_length() - 1), n.bit_length())
    distinct: dict[bytes, GuardBands] = {}
    for level in levels if n0 == "auto" else as_list("guard_n0", n0):
        for share in (0.1, 0.3, 0.5, 0.7, 0.9) if xi == "auto" else as_list("guard_xi", xi):
            bands = GuardBands(level, share)
            distinct.setdefault(bands.positions(n).tobytes(), bands)
    return list(distinct.values())
