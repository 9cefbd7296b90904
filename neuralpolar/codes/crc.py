"""Cyclic redundancy checks as matrices over GF(2)."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, whole_number
from neuralpolar.modes import untraced
from neuralpolar.tensors import BIT, TensorLike, as_bits, without_autocast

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
# Common CRCs by length, as catalogues print them: without the leading term.
_CATALOGUED = {
    6: (0x21,),
    7: (0x09,),
    8: (0x07, 0x1D, 0x2F, 0x31, 0x39, 0x49),
    10: (0x233,),
    11: (0x385, 0x621),
    12: (0x80F,),
    15: (0x4599,),
    16: (0x0589, 0x1021, 0x1DCF, 0x3D65, 0x5935, 0x755B),
    24: (0x00065B, 0x328B63, 0x5D6DCB),
    32: (0x000000AF, 0x04C11DB7, 0x1EDC6F41, 0x741B8CD7),
    64: (0x42F0E1EBA9EA3693,),
}
# Whole polynomials of 7 and 15 check bits, whose digits happen to fill bytes.
_WHOLE = (0x89, 0xC599)


@dataclass(frozen=True)
class CRC:
    """The remainder of message(D) D^length modulo a polynomial, highest power first.

    The register starts at zero and nothing is reflected or inverted, as in 5G.

    Args:
        polynomial: The coefficients as an integer, *with* the leading term: D^3 + D + 1 is 0b1011.
        length: The number of check bits. With it, the leading term may be left out, as catalogues
            do. In a setting, write both as in "0x1021/16".

    Examples:
        >>> npl.CRC(0b1011).checksum([1, 0, 0, 0]).tolist()
        [1, 0, 1]
    """

    polynomial: int
    length: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        polynomial = whole_number("crc", self.polynomial, 1 if self.length else 3, 2**65 - 1)
        length = whole_number("the CRC's length", self.length, 0, 64)
        if length and polynomial >> length > 1:
            raise InputError(f"crc={polynomial:#x} has more than {length} check bits")
        if polynomial % 2 == 0:
            raise InputError(
                f"crc={polynomial:#x} has no constant term; give every coefficient, "
                "as in 0x11021 for D^16 + D^12 + D^5 + 1"
            )
        if not length:
            length = polynomial.bit_length() - 1
            _refuse_if_cut_short(polynomial, length)
        object.__setattr__(self, "polynomial", polynomial | 1 << length)
        object.__setattr__(self, "length", length)

    def checksum(self, message: TensorLike) -> Tensor:
        """Map bits ``[..., k]`` to their check bits ``[..., length]``."""
        bits = as_bits("message", message)
        matrix = _matrix(self, bits.shape[-1], bits.device)
        with without_autocast():
            return (bits.float() @ matrix).remainder(2).to(BIT)  # float32 counts exactly to 2^24


def _refuse_if_cut_short(polynomial: int, length: int) -> None:
    meant = next((name for name, known in _CATALOGUED.items() if polynomial in known), None)
    if length % 8 == 7 and polynomial not in _WHOLE:
        meant = length + 1
    if meant and polynomial not in NAMED_POLYNOMIALS.values():
        raise InputError(
            f"crc={polynomial:#x} has {length} check bits, or {meant} as catalogues print it, "
            f"without the leading term; write {polynomial:#x}/{length} or {polynomial:#x}/{meant}"
        )


def remainders(crc: CRC, k: int) -> list[int]:
    """Entry i is the checksum, as a number, of the `k` bits whose only 1 is at i."""
    powers, remainder = [], 1 << (crc.length - 1)
    for _ in range(k):
        remainder <<= 1
        if remainder >> crc.length:
            remainder ^= crc.polynomial
        powers.append(remainder)
    return powers[::-1]


def as_crc(value: CRC | str | int | None, has_leading_term: bool = False) -> CRC | None:
    """Accept a `CRC`, a name such as "crc11", or a polynomial as an integer or in hexadecimal.

    A length may follow the polynomial, as in "0x1021/16". Our own files need none.
    """
    if value is None or isinstance(value, CRC):
        return value
    if not isinstance(value, str):
        return CRC(value)
    if value.isdecimal():
        raise InputError(
            f"crc={value} is no name or polynomial; write as in crc11, 0xe21 or 0b1011"
        )
    name, _, bits = value.lower().replace("-", "").partition("/")
    try:
        polynomial, length = NAMED_POLYNOMIALS.get(name) or int(name, 0), int(bits or 0)
    except ValueError:
        raise InputError(
            f"crc={value!r} is unknown; use {', '.join(NAMED_POLYNOMIALS)} "
            "or a polynomial such as 0x11021"
        ) from None
    return CRC(polynomial, polynomial.bit_length() - 1 if has_leading_term else length)


@lru_cache(maxsize=16)
@untraced
def _matrix(crc: CRC, k: int, device: torch.device) -> Tensor:
    """``[k, length]``: the bits of the remainders."""
    powers = np.arange(crc.length, dtype=np.uint64)[::-1]
    rows = np.array(remainders(crc, k), np.uint64)[:, None] >> powers & np.uint64(1)
    return torch.from_numpy(rows.astype(np.float32)).to(device)
