"""Cyclic redundancy checks as matrices over GF(2)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, whole_number
from neuralpolar.tensors import BIT, as_bits

# 3GPP TS 38.212, section 5.1, and IEEE 802.3.
NAMED_POLYNOMIALS = {
    "crc6": 0x61,
    "crc11": 0xE21,
    "crc16": 0x11021,
    "crc24a": 0x1864CFB,
    "crc24b": 0x1800063,
    "crc24c": 0x1B2B117,
    "crc32": 0x104C11DB7,
}


@dataclass(frozen=True)
class CRC:
    """The remainder of message(D) D^length modulo a polynomial, highest power first.

    The register starts at zero and nothing is reflected or inverted, as in 5G.

    Args:
        polynomial: The coefficients as an integer, *with* the leading term: D^3 + D + 1 is 0b1011.

    Examples:
        >>> npl.CRC(0b1011).checksum([1, 0, 0, 0]).tolist()
        [1, 0, 1]
    """

    polynomial: int

    def __post_init__(self) -> None:
        polynomial = whole_number("crc", self.polynomial, 3, 2**65 - 1)
        if polynomial % 2 == 0:
            raise InputError(
                f"crc={polynomial:#x} has no constant term; give every coefficient, "
                "as in 0x11021 for D^16 + D^12 + D^5 + 1"
            )
        object.__setattr__(self, "polynomial", polynomial)

    @property
    def length(self) -> int:
        return self.polynomial.bit_length() - 1

    def checksum(self, message: Any) -> Tensor:
        """Map bits ``[..., k]`` to their check bits ``[..., length]``."""
        bits = as_bits("message", message)
        matrix = _matrix(self, bits.shape[-1], bits.device)
        with torch.autocast("cuda", enabled=False), torch.autocast("cpu", enabled=False):
            return (bits.float() @ matrix).remainder(2).to(BIT)  # float32 counts exactly to 2^24


def remainders(crc: CRC, k: int) -> list[int]:
    """Entry i is the checksum, as a number, of the `k` bits whose only 1 is at i."""
    found, remainder = [], 1 << (crc.length - 1)
    for _ in range(k):
        remainder <<= 1
        if remainder >> crc.length:
            remainder ^= crc.polynomial
        found.append(remainder)
    return found[::-1]


def as_crc(value: CRC | str | int | None) -> CRC | None:
    """Accept a `CRC`, a name such as "crc11", or a polynomial as an integer or in hexadecimal."""
    if value is None or isinstance(value, CRC):
        return value
    if not isinstance(value, str):
        return CRC(value)
    name = value.lower().replace("-", "")
    try:
        polynomial = NAMED_POLYNOMIALS.get(name) or int(name, 0)
    except ValueError:
        raise InputError(
            f"crc={value!r} is unknown; use {', '.join(NAMED_POLYNOMIALS)} "
            "or a polynomial such as 0x11021"
        ) from None
    return CRC(polynomial)


@lru_cache(maxsize=16)
def _matrix(crc: CRC, k: int, device: torch.device) -> Tensor:
    """``[k, length]``: the bits of the remainders."""
    powers = np.arange(crc.length, dtype=np.uint64)[::-1]
    rows = np.array(remainders(crc, k), np.uint64)[:, None] >> powers & np.uint64(1)
    return torch.from_numpy(rows.astype(np.float32)).to(device)
