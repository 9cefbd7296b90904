"""Elementary functions of float32 vectors, with relative errors near 1e-6."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from neuralpolar.backends.kernels.jit import inline
from neuralpolar.backends.kernels.vectors import simd

# For annotations: Numba infers the real types.
Floats = Any
Pointer = Any

SIGN = -(2**31)
_LN2 = math.log(2)
_ONE = 0x3F800000
SQRT_HALF = 0x3F3504F3
# Adding this rounds to a whole number, and leaves it in the low bits with the exponent's bias.
_ROUNDER = 1.5 * 2**23 + 127


def fitted(function: Callable, low: float, high: float, degree: int) -> tuple:
    """A polynomial's coefficients, the highest power's first."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(np.float32))


_EXPM1 = fitted(lambda x: np.expm1(x) / x, -0.347, 0.348, 4)
_LOG1P = fitted(lambda x: np.log1p(x) / x, -0.293, 0.415, 6)


@inline
def polynomial(x: Floats, coefficients: tuple) -> Floats:
    total = simd.splat(coefficients[0])
    for power in range(1, len(coefficients)):
        total = simd.fma(total, x, coefficients[power])
    return total


@inline
def full(value: float) -> Floats:
    return simd.splat(np.float32(value))


@inline
def minimum(a: Floats, b: Floats) -> Floats:
    return simd.where(a < b, a, b)


@inline
def maximum(a: Floats, b: Floats) -> Floats:
    return simd.where(a > b, a, b)


@inline
def absolute(x: Floats) -> Floats:
    return simd.view_as_floats(simd.view_as_integers(x) & ~SIGN)


@inline
def clamped(x: Floats, limit: float) -> Floats:
    return maximum(minimum(x, limit), -limit)


@inline
def is_free_of_nan(values: Pointer, count: int) -> bool:
    broken = values[0] != values[0]
    for i in range(count):
        broken = broken | (values[i] != values[i])
    return not simd.any_lane(broken)


@inline
def _reduced(x: Floats) -> tuple[Floats, Floats]:
    """A power of two and a small rest, such that exp(-x) = power * exp(rest)."""
    rounded = simd.fma(x, -1 / _LN2, _ROUNDER)
    power = simd.view_as_floats(simd.view_as_integers(rounded) << 23)
    return power, simd.fma(_ROUNDER - rounded, _LN2, simd.negated(x))


@inline
def exp_minus(x: Floats) -> Floats:
    """For x within 80 of zero."""
    power, rest = _reduced(x)
    return power * simd.fma(rest, polynomial(rest, _EXPM1), 1)


@inline
def one_minus_exp_minus(x: Floats) -> Floats:
    power, rest = _reduced(x)
    return simd.fma(simd.negated(rest * power), polynomial(rest, _EXPM1), 1 - power)


@inline
def _exponent(x: Floats) -> tuple[Floats, Floats]:
    """The power of two nearest to x: its exponent and its reciprocal."""
    power = (simd.view_as_integers(x) - SQRT_HALF) & -(2**23)
    return simd.to_floats(power >> 23), simd.view_as_floats(_ONE - power)


@inline
def log1p(x: Floats) -> Floats:
    exponent, scale = _exponent(1 + x)
    rest = simd.fma(x, scale, scale - 1)
    return simd.fma(rest, polynomial(rest, _LOG1P), exponent * _LN2)


@inline
def log(x: Floats) -> Floats:
    exponent, scale = _exponent(x)
    rest = simd.fma(x, scale, -1)
    return simd.fma(rest, polynomial(rest, _LOG1P), exponent * _LN2)


@inline
def softplus(x: Floats) -> Floats:
    return maximum(x, 0) + log1p(exp_minus(minimum(absolute(x), 60)))


@inline
def one_over_sigmoid(x: Floats) -> Floats:
    return 1 + exp_minus(clamped(x, 30))
