"""A binary range coder in integers, and the leaf policy that feeds it the decoder's own odds.

A coder is four numbers: the interval's low end (when decoding, the code's distance above it), the
interval's width, the bytes used so far, and the length of the stream that is decoded, or -1.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels.jit import kernel, routine
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import lanes, pointer

# A probability is a whole number of 1 / 65536, so a decision takes two bytes at the most.
_PRECISION = 16
_NARROWEST = 1 << 24
_WHOLE = 1 << 32


class Oracle(NamedTuple):
    """Codes the leaves of the first `frames` lanes. An encoder finds them in `bits`."""

    blocks: int
    frames: int
    coder: Pointer
    stream: Pointer


@routine
def _share_of_zero(odds: np.float32) -> int:
    share = np.float32(1 << _PRECISION) / (np.float32(1) + odds)
    return min(max(int(share), 1), (1 << _PRECISION) - 1)


@routine
def _carry(stream: Pointer, used: int) -> None:
    while stream[used - 1] == 255:
        stream[used - 1], used = 0, used - 1
    stream[used - 1] += 1


@routine
def _code(coder: Pointer, stream: Pointer, odds: Pointer, bits: Pointer, count: int) -> None:
    low, width, used, length = coder[0], coder[1], coder[2], coder[3]
    if length < 0:
        for i in range(count):
            bound, is_one = width * _share_of_zero(odds[i]) >> _PRECISION, -np.int64(bits[i])
            low, width = low + (bound & is_one), bound + (width - 2 * bound & is_one)
            while width < _NARROWEST:
                if low >= _WHOLE:
                    _carry(stream, used)
                stream[used], used = low >> 24 & 255, used + 1
                low, width = (low & _NARROWEST - 1) << 8, width << 8
    else:
        for i in range(count):
            bound = width * _share_of_zero(odds[i]) >> _PRECISION
            is_one = bound - 1 - low >> 63
            low, width = low - (bound & is_one), bound + (width - 2 * bound & is_one)
            bits[i] = is_one & 1
            while width < _NARROWEST:
                low, width = low << 8 | (np.int64(stream[used]) if used < length else 0), width << 8
                used += 1
    coder[0], coder[1], coder[2] = low, width, used


def consult(policy: Oracle, step: int, odds: Pointer, bits: Pointer, start: int, size: int) -> None:
    _code(policy.coder, policy.stream, lanes(odds), lanes(bits), policy.frames)


@kernel
def _code_arrays(coder: np.ndarray, stream: np.ndarray, odds: np.ndarray, bits: np.ndarray) -> None:
    _code(pointer(coder), pointer(stream), pointer(odds), pointer(bits), len(odds))


class RangeCoder:
    """A decoder of `data`, or an encoder for at most that many `decisions`."""

    def __init__(self, data: bytes | None = None, decisions: int = 0) -> None:
        self.decodes = data is not None
        if data is None:
            self.stream = np.empty(2 * decisions + 4, np.uint8)
            self.state = np.array([0, _WHOLE, 0, -1], np.int64)
        else:
            self.stream = np.frombuffer(bytearray(data), np.uint8)
            code = int.from_bytes(data[:4].ljust(4, b"\0"), "big")
            self.state = np.array([code, _WHOLE, 4, len(data)], np.int64)

    def code(self, odds: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """Encode the bits, or decode as many. `odds` is P(1) / P(0), in float32."""
        coded = bits.astype(np.int8)
        _code_arrays(self.state, self.stream, np.ascontiguousarray(odds), coded)
        return coded

    def finish(self) -> bytes:
        """An encoder's bytes. One more picks a point of the interval, as zeros follow the end."""
        low, _, used, _ = self.state.tolist()
        number = (int.from_bytes(self.stream[:used].tobytes(), "big") << 8) - (-low >> 24)
        return number.to_bytes(used + 1, "big").rstrip(b"\0")
