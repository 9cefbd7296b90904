"""Bits of u that depend on earlier ones: a PAC code's convolution, and 5G's parity checks.

The message and the frozen values are the bits of v, and u_i is v_i plus some earlier bits of v. A
register of 32 slots holds the sums that are still to be added, so a path needs no other history.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, whole_number

SLOTS = 32


@dataclass(frozen=True, eq=False)
class Dependence:
    """`table` is int32 ``[n, 2]``: the slot that u_i empties, and those that v_i flips."""

    table: np.ndarray

    @classmethod
    def of_convolution(cls, n: int, polynomial: int, unused: np.ndarray) -> "Dependence":
        """The `unused` bits take no part, since shortened ones must stay zero."""
        indices, memory = np.arange(n + SLOTS), polynomial.bit_length() - 1
        slots = np.where(np.isin(indices, unused) | (indices >= n), 0, 1 << indices % SLOTS)
        delays = [delay for delay in range(1, memory + 1) if polynomial >> memory - delay & 1]
        flips = sum((slots[delay : delay + n] for delay in delays), np.zeros(n, int))
        return cls(np.stack([slots[:n], flips * (slots[:n] > 0)], 1).astype(np.int32))

    @classmethod
    def of_checks(cls, n: int, checks: Mapping[int, Iterable[int]]) -> "Dependence":
        """Each of a few frozen bits is the sum of some earlier bits."""
        table = np.zeros((n, 2), np.int32)
        for slot, (index, earlier) in enumerate(checks.items()):
            table[index, 0] = 1 << slot
            table[list(earlier), 1] |= 1 << slot
        return cls(table)

    def run(
        self, bits: Tensor, is_inverse: bool = False, start: int = 0, register: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Map ``v[start : start + size, columns]`` to u, or back. Also give the register after."""
        if register is None:
            register = bits.new_zeros(bits.shape[1], dtype=torch.int32)
        rows, table = list(bits), self.table[start : start + len(bits)]
        for row in np.flatnonzero(table.any(1)):
            (slot, flips), bit = table[row].tolist(), rows[row]
            if slot:
                rows[row], register = bit ^ (register & slot).bool(), register & ~slot
            if flips:
                register = register ^ (rows[row] if is_inverse else bit).int() * flips
        return torch.stack(rows), register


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
