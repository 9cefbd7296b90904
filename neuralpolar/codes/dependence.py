"""Bits of u that depend on earlier ones: dynamic frozen bits, of which PAC and 5G codes are cases.

The message and the frozen values are the bits of v, and u_i is v_i plus some earlier bits of v. A
register holds the sums that are still to be added, so a path needs no other history.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from heapq import heappop, heappush
from operator import itemgetter, xor

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, whole_number
from neuralpolar.tensors import checked_indices

SLOTS, _LARGEST_TABLE = 32, 2**24
# For some frozen bits of u, the earlier bits whose sum each of them is.
Constraints = Mapping[int, Collection[int]]


@dataclass(frozen=True, eq=False)
class Dependence:
    """`table` is int32 ``[n, words, 2]``: the slot that u_i empties, and those that v_i flips.

    The register has 32 slots in each word, and a slot for each sum that is open at the same time.
    """

    table: np.ndarray

    @classmethod
    def of_convolution(cls, n: int, polynomial: int, unused: np.ndarray) -> "Dependence":
        """The `unused` bits take no part, since shortened ones must stay zero."""
        indices, memory = np.arange(n + SLOTS), polynomial.bit_length() - 1
        slots = np.where(np.isin(indices, unused) | (indices >= n), 0, 1 << indices % SLOTS)
        delays = [delay for delay in range(1, memory + 1) if polynomial >> memory - delay & 1]
        flips = sum((slots[delay : delay + n] for delay in delays), np.zeros(n, int))
        return cls(np.stack([slots[:n], flips * (slots[:n] > 0)], 1).astype(np.int32)[:, None])

    @classmethod
    def of_constraints(cls, n: int, constraints: Constraints) -> "Dependence":
        """Each of some bits of u is its v plus earlier bits of u, which may be such sums too."""
        sums: dict[int, set[int]] = {}
        for index, earlier in sorted(constraints.items()):
            sums[index] = reduce(xor, (sums[i] for i in earlier if i in sums), set(earlier))
        slots, ends = {}, [(n, -1)]  # a heap of the rows at which the slots become free
        for start, index in sorted((min(terms, default=i), i) for i, terms in sums.items()):
            slots[index] = heappop(ends)[1] if ends[0][0] <= start else len(ends) - 1
            heappush(ends, (index, slots[index]))
        if n * (words := -(-(len(ends) - 1) // SLOTS)) > _LARGEST_TABLE:
            raise InputError(f"{len(ends) - 1} constraints are open at once, too many for n={n}")
        table = np.zeros((n, words, 2), np.uint32)
        for index, (word, slot) in ((index, divmod(slots[index], SLOTS)) for index in sums):
            table[index, word, 0] = 1 << slot
            table[list(sums[index]), word, 1] |= np.uint32(1 << slot)
        return cls(table.view(np.int32))

    def blank(self, like: Tensor, columns: int) -> Tensor:
        """An empty register ``[words, columns]``."""
        return like.new_zeros(self.table.shape[1], columns, dtype=torch.int32)

    def run(
        self, bits: Tensor, is_inverse: bool = False, start: int = 0, register: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Map ``v[start : start + size, columns]`` to u, or back. Also give the register after."""
        words = list(self.blank(bits, bits.shape[1]) if register is None else register)
        rows, table = list(bits), self.table[start : start + len(bits)]
        for row in np.flatnonzero(table.any((1, 2))):
            (slots, flips), bit = table[row].T.tolist(), rows[row]
            for word, slot in filter(itemgetter(1), enumerate(slots)):
                rows[row], words[word] = bit ^ (words[word] & slot).bool(), words[word] & ~slot
            for word, flip in filter(itemgetter(1), enumerate(flips)):
                words[word] = words[word] ^ (rows[row] if is_inverse else bit).int() * flip
        return torch.stack(rows), torch.stack(words)


def checked_convolution(polynomial: int | str | None) -> int | None:
    """A number, or text such as "0o133". Digits that look octal or binary need their base."""
    if polynomial is None:
        return None
    is_text, digits = isinstance(polynomial, str), str(polynomial)
    if re.fullmatch("[1-7][0-7]+" if is_text else "133|171|1131|3211|1[01]{3,}", digits):
        raise InputError(
            f'convolution={digits} does not tell its base; write "0o{digits}" for octal, '
            f'"{int(digits):#x}" for this decimal number, or 0b before binary digits'
        )
    try:
        value = int(digits, 8 if re.fullmatch(r"0\d+", digits) else 0) if is_text else polynomial
    except ValueError:
        raise InputError(f"convolution={polynomial!r} is no number such as 0o133") from None
    return whole_number("convolution", value, 1, 2**SLOTS - 1)


def checked_constraints(
    constraints: Constraints | None, info_set: tuple[int, ...], n: int
) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """Each dynamic frozen bit with the earlier bits that it sums, in ascending order."""
    remedy = "give frozen bits and earlier ones, as in {40: [3, 17]}"
    try:
        pairs = (constraints or {}).items()
        sums = {whole_number("constraints index", index, 0, n - 1): terms for index, terms in pairs}
    except InputError as error:
        raise InputError(f"{error}; {remedy}") from None
    except (AttributeError, ValueError):
        raise InputError(f"constraints is no dictionary; {remedy}") from None
    if both := sums.keys() & set(info_set):
        raise InputError(f"constraints holds {min(both)}, which is in info_set and so not frozen")
    checked = {i: checked_indices(f"constraints[{i}]", sums[i], n) for i in sorted(sums)}
    for index, terms in checked.items():
        if terms and terms[-1] >= index:
            raise InputError(f"constraints[{index}] holds {terms[-1]}; only earlier bits may count")
    return tuple(checked.items())
