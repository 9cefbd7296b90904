"""The polar codes of 5G NR. Section numbers are those of 3GPP TS 38.212."""

import math
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.checks import InputError, one_of, whole_number
from neuralpolar.codes.crc import as_crc
from neuralpolar.codes.dependence import Dependence
from neuralpolar.codes.matching import Matching, mother_length
from neuralpolar.codes.nr_tables import INPUT_INTERLEAVER, RELIABILITY, SUB_BLOCKS
from neuralpolar.codes.polar import PolarCode
from neuralpolar.tensors import as_bits, as_tensor

# For each link: the fewest and the most message bits.
LINKS = {"uplink": (12, 1706), "downlink": (1, 140), "broadcast": (32, 32)}
_LONGEST_SEGMENT, BROADCAST_LENGTH = 8192, 864
_MOST_WITH_CHECKS, _CHECKS = 19, 3
# Section 7.3.1: zeros are appended to a shorter DCI.
_SHORTEST_DCI = 12


class _Segment(PolarCode):
    """One polar word, from its message to its sent bits."""

    def __init__(self, k: int, length: int, link: str, rnti: int) -> None:
        self._link, self._rnti, self._bits = link, rnti, k
        crc, checks = _protection(k, link)
        count = k + crc.length
        size = _mother_length(count, length, 1024 if link == "uplink" else 512)
        places, is_shortened, barred = _selection(count, length, size)
        ranked = RELIABILITY[size > RELIABILITY]
        chosen = ranked[~np.isin(ranked, barred)][-count - checks :].tolist()
        self._checks = chosen[:checks]
        if checks and length - count + checks > 192:
            self._checks[-1] = min(reversed(chosen[checks:]), key=int.bit_count)
        super().__init__(size, set(chosen) - set(self._checks), "natural", crc)
        places = places[_triangular(length)] if link == "uplink" else places
        self._n, self._matched = length, Matching(size, "natural", places, is_shortened)

    def _payload(self) -> tuple[int, ...]:
        """Section 5.3.1.1."""
        if self._link == "uplink":
            return self.info_set
        spare = len(INPUT_INTERLEAVER) - len(self.info_set)
        pattern = INPUT_INTERLEAVER[spare <= INPUT_INTERLEAVER]
        return tuple(self.info_set[place] for place in pattern.argsort())

    def _crc_mask(self) -> np.ndarray:
        """Section 7.3.2: the CRC also covers 24 leading ones, and the RNTI is added to its end."""
        if self._link != "downlink" or not self.crc:
            return super()._crc_mask()
        of_ones = self.crc.checksum([1] * 24 + [0] * self._bits).numpy()
        return of_ones ^ self._rnti >> np.arange(23, -1, -1) & 1

    def _dependence(self) -> Dependence | None:
        """Section 5.3.1.2: a parity check covers every fifth of the bits before it."""
        free = set(self.info_set)
        checks = {index: free & set(range(index % 5, index, 5)) for index in self._checks}
        return Dependence.of_checks(self.mother_length, checks) if checks else None


class NRCode(_Segment):
    """A polar code of 5G NR, from the message to the bits that are scrambled and modulated.

    `Decoder.checked` gives the CRC's verdict. The interleavers part neighbours in time, so a model
    with memory is only used to `equalise`. With two segments, `info_set`, `crc` and
    `mother_length` describe each one.

    Args:
        k: The message bits, A in the standard: 12 to 1706 for the uplink, 1 to 140 for the
            downlink, and 32 for the broadcast channel, after their first scrambling. A downlink
            message of under 12 bits is padded with zeros.
        length: The bits that are sent, E in the standard. The broadcast channel has 864.
        link: "uplink" or "downlink" for control information, or "broadcast".
        rnti: For the downlink: the receiver's identifier, which is added to the CRC.

    Examples:
        >>> code = npl.NRCode(40, 108, "downlink", rnti=0x4601)
        >>> logits = 8.0 * code.encode([1, 0] * 20) - 4
        >>> npl.Decoder(code, npl.models.LLR(), list_size=8).checked(logits).passed
        tensor(True)
    """

    def __init__(self, k: int, length: int, link: str = "uplink", rnti: int = 0) -> None:
        link, rnti = one_of("link", link, LINKS), whole_number("rnti", rnti, 0, 2**16 - 1)
        if rnti and link != "downlink":
            raise InputError(f"rnti={rnti} has no part in the {link} code; it is for the downlink")
        k, length = whole_number("k", k), whole_number("length", length)
        _check_range("k", k, *LINKS[link], f"the 5G {link} code")
        is_split = link == "uplink" and (k >= 1013 or (k >= 360 and length >= 1088))
        self._segments, self._k = 1 + is_split, k
        _check_range("length", length, *_lengths(k, link), f"the 5G {link} code with k={k}")
        own = max(-(-k // self._segments), _SHORTEST_DCI), length // self._segments, link, rnti
        super().__init__(*own)
        self._n, self._segment = length, _Segment(*own)

    @property
    def k(self) -> int:
        return self._k

    @property
    def link(self) -> str:
        return self._link

    @property
    def rnti(self) -> int:
        return self._rnti

    @property
    def segments(self) -> int:
        """The polar words that make up a codeword: 1 or 2."""
        return self._segments

    @property
    def segment(self) -> PolarCode:
        """The code of each."""
        return self._segment

    def encode(
        self, message: Any, frozen: Any = None, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Map messages ``[..., k]`` to codewords ``[..., length]`` of the same dtype."""
        refuse_frozen(frozen)
        given = as_tensor("message", message)
        span, size = message_span(self), self.segments * self.segment.k
        filled = pad(as_bits("message", given, self.k), (span.start, size - span.stop))
        x = self.segment.encode(filled.unflatten(-1, (self.segments, -1))).flatten(-2)
        return pad(x, (0, self.length % self.segments)).to(given.dtype)

    def split(self, x: Any) -> NoReturn:
        """Not for a 5G code."""
        raise InputError(
            "a 5G code has no frozen values to choose, so uncoded bits cannot test it; "
            "record its own codewords and decode those"
        )

    def generator_matrix(self) -> Any:
        if self.segments > 1:
            raise InputError("this code has two segments; take the generator of code.segment")
        return self.segment.generator_matrix()

    def _identity(self) -> tuple[Any, ...]:
        return self.link, self.k, self.length, self.rnti

    def __repr__(self) -> str:
        rnti = f", rnti={self.rnti}" * (self.link == "downlink")
        return f"NRCode(k={self.k}, length={self.length}, link={self.link!r}{rnti})"


def _check_range(name: str, value: int, low: int, high: int, what: str) -> None:
    if not low <= value <= high:
        allowed = f"{low} to {high}" if low < high else f"only {low}"
        raise InputError(f"{name}={value} is out of range; {what} takes {allowed}")


def _protection(k: int, link: str) -> tuple[Any, int]:
    """A segment's CRC, and its parity checks."""
    if link != "uplink":
        return as_crc("crc24c"), 0
    return (as_crc("crc6"), _CHECKS) if k <= _MOST_WITH_CHECKS else (as_crc("crc11"), 0)


def _lengths(k: int, link: str) -> tuple[int, int]:
    """The least and the most."""
    if link == "broadcast":
        return BROADCAST_LENGTH, BROADCAST_LENGTH
    crc, checks = _protection(k := max(k, _SHORTEST_DCI), link)
    least = 2 * (-(-k // 2) + crc.length) if k >= 1013 else k + crc.length + checks
    return least, 2 * _LONGEST_SEGMENT + 1 if k >= 360 else _LONGEST_SEGMENT


def _mother_length(count: int, length: int, most: int) -> int:
    """Section 5.3.1."""
    size = mother_length(length)
    is_just_above = 16 * length <= 9 * size and 16 * count < 9 * length
    return max(32, min(size >> is_just_above, mother_length(8 * count), most))


def _selection(count: int, length: int, size: int) -> tuple[np.ndarray, bool, np.ndarray]:
    """Section 5.4.1: the sent bits, whether the rest are shortened, and the barred bits of u."""
    interleaved = np.arange(size).reshape(32, -1)[SUB_BLOCKS].ravel()
    if length >= size:
        return np.resize(interleaved, length), False, interleaved[:0]
    if 16 * count > 7 * length:
        return interleaved[:length], True, interleaved[length:]
    low = 3 * size / 4 - length / 2 if 4 * length >= 3 * size else 9 * size / 16 - length / 4
    return interleaved[-length:], False, np.r_[interleaved[:-length], : math.ceil(low)]


def _triangular(length: int) -> np.ndarray:
    """Section 5.4.1.3: fill a triangle by rows, and read it by columns."""
    side = math.ceil((math.sqrt(8 * length + 1) - 1) / 2)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])
    return columns[:length].argsort(kind="stable")


def message_span(code: NRCode) -> slice:
    """Where the message lies in its segments."""
    return slice(first := code.k % code.segments, first + code.k)


def joined_segments(code: NRCode, messages: Tensor, passed: Tensor) -> tuple[Tensor, Tensor]:
    """From those of the segments, whose filler bits must be zero."""
    bits = messages.flatten(1)
    message = bits[:, message_span(code)].contiguous()
    return message, passed.all(1) & (bits.sum(1) == message.sum(1))


def refuse_frozen(frozen: Any) -> None:
    if frozen is not None:
        raise InputError("the standard fixes a 5G code's frozen values; leave out frozen")
