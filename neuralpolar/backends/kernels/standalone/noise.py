"""Noise and bits from a counter, so that the result does not depend on the number of threads.

Each run of Gaussian samples has its own generators, xoshiro128++ from "Scrambled Linear
Pseudorandom Number Generators" by Blackman and Vigna. Their states are the run's number under
Threefry-2x32 with 20 rounds, from "Parallel Random Numbers: As Easy as 1, 2, 3" by Salmon, Moraes,
Dror and Shaw. The Box-Muller method then reaches 7.8 standard deviations. Bits are Threefry's own
words.
"""

import numpy as np

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import inline, kernel
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.functions import (
    SIGN,
    SQRT_HALF,
    Floats,
    fitted,
    polynomial,
)
from neuralpolar.backends.kernels.vectors.memory import at, load, on_stack, pointer, store
from neuralpolar.backends.kernels.vectors.simd import (
    bits_to_integers,
    fma,
    lane_numbers,
    rotated,
    splat,
    sqrt,
    to_floats,
    view_as_floats,
    view_as_integers,
)

_STRIDE, _RUN = 2 * LANES, 128 * LANES
_BITS_AT_ONCE, _LOWEST_OF_EACH_BYTE = 64 * LANES, 0x01010101
_MINUS_TWO_LOG1P = fitted(lambda x: -2 * np.log1p(x) / x, -0.293, 0.415, 6)
# cos(a) and sin(a) / a as polynomials in a^2, up to a quarter turn.
_COSINE = fitted(lambda s: np.cos(np.sqrt(s)), 0, np.pi**2 / 4, 4)
_SINE = fitted(lambda s: np.sin(np.sqrt(s)) / np.sqrt(s), 0, np.pi**2 / 4, 4)


@inline
def threefry(a: Floats, b: Floats, first_key: int, second_key: int) -> tuple[Floats, Floats]:
    """Encrypt the int32 counters (a, b)."""
    keys = first_key, second_key, first_key ^ second_key ^ 0x1BD11BDA
    a, b = a + keys[0], b + keys[1]
    for stage in range(1, 6):
        turns = (13, 15, 26, 6) if stage & 1 else (17, 29, 16, 24)
        for i in range(4):
            a = a + b
            b = a ^ rotated(b, turns[i])
        keys = keys[1], keys[2], keys[0]
        a, b = a + keys[0], b + (keys[1] + stage)
    return a, b


@inline
def xoshiro(state: tuple) -> tuple[Floats, tuple]:
    """A word in each lane, and the next state."""
    a, b, c, d = state
    word, c, d = rotated(a + d, 7) + a, c ^ a, d ^ b
    return word, (a ^ d, b ^ c, c ^ b << 9, rotated(d, 11))


@inline
def _uniform(a: Floats, b: Floats) -> Floats:
    """Of the two words, 43 bits give a radius, 20 an angle in half a turn, and one the half."""
    return fma(to_floats(a & ~SIGN), 2.0**-31, fma(to_floats(b & 0xFFF), 2.0**-43, 2.0**-44))


@inline
def _squared_radius(uniform: Floats) -> Floats:
    """-2 log(uniform), in fewer steps than with `functions.log`. It is never negative."""
    bits = view_as_integers(uniform)
    power = (bits - SQRT_HALF) & -(2**23)
    rest = view_as_floats(bits - power) - 1
    return fma(rest, polynomial(rest, _MINUS_TWO_LOG1P), to_floats(power) * (-np.log(4) / 2**23))


@inline
def _directions(b: Floats) -> tuple[Floats, Floats]:
    angle = to_floats(b) * (np.pi / 2**32)
    square = angle * angle
    return polynomial(square, _COSINE), angle * polynomial(square, _SINE)


@kernel
def send_into(
    bits: np.ndarray, out: np.ndarray, start: int, key: np.ndarray, level: float, deviation: float
) -> None:
    """`start`, the first sample's number, is that of a run. The length is whole strides."""
    words, radii = on_stack(128), on_stack(64)
    for first in range(0, len(out), _RUN):
        counter, count = start + first, min(_RUN, len(out) - first) // LANES
        low, high = lane_numbers() + counter, splat(np.int32(counter >> 32))
        state = threefry(low, high, key[0], key[1]) + threefry(low + LANES, high, key[0], key[1])
        # Short loops overlap their iterations better than one long one.
        for i in range(0, count, 2):
            a, state = xoshiro(state)
            b, state = xoshiro(state)
            radii[i >> 1] = _uniform(a, b)
            words[i], words[i + 1] = view_as_floats(a), view_as_floats(b)
        for i in range(count >> 1):
            radii[i] = _squared_radius(radii[i])
        for i in range(0, count, 2):
            radius = view_as_integers(sqrt(radii[i >> 1]) * deviation)
            radii[i >> 1] = view_as_floats(radius ^ view_as_integers(words[i]) & SIGN)
            words[i], words[i + 1] = _directions(view_as_integers(words[i + 1]))
        for i in range(0, count, 2):
            radius = radii[i >> 1]
            for vector in range(i, i + 2):
                sent = to_floats(bits_to_integers(load(at(pointer(bits), first + vector * LANES))))
                symbols = fma(sent, -2 * level, level)
                store(at(pointer(out), first + vector * LANES), fma(words[vector], radius, symbols))


def send(bits: np.ndarray, key: np.ndarray, level: float, deviation: float) -> np.ndarray:
    """level (1 - 2 bits) + deviation Z, for a row of int8 bits and a key of two 32-bit numbers."""
    count = len(bits)
    padded = np.pad(bits, (0, -count % _STRIDE)) if count % _STRIDE else np.ascontiguousarray(bits)
    out = np.empty(len(padded), np.float32)

    def task(_: int, start: int, stop: int) -> None:
        send_into(padded[start:stop], out[start:stop], start, key, float(level), deviation)

    in_threads(task, len(out), 2**7 * _RUN)
    return out[:count]


@kernel
def bits_into(out: np.ndarray, start: int, key: np.ndarray) -> None:
    """`out` is int32, with four bits in each. It starts and ends at a multiple of 1024 bits."""
    for first in range(0, len(out), _BITS_AT_ONCE // 4):
        counter = start + 4 * first
        words = threefry(lane_numbers() + counter, splat(np.int32(counter >> 32)), key[0], key[1])
        for half in range(2):
            for shift in range(8):
                place = at(pointer(out), first + (8 * half + shift) * LANES)
                store(place, words[half] >> shift & _LOWEST_OF_EACH_BYTE)


def bits(count: int, key: np.ndarray) -> np.ndarray:
    """Uniform bits as int8."""
    out = np.empty(count + -count % _BITS_AT_ONCE, np.int8)

    def task(_: int, start: int, stop: int) -> None:
        bits_into(out[start:stop].view(np.int32), start, key)

    in_threads(task, len(out), 2**10 * _BITS_AT_ONCE)
    return out[:count]
