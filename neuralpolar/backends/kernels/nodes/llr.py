"""The node functions of `models.LLR`. See `dispatch` for the parameters."""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import STEPS_IN_A_LOGIT
from neuralpolar.backends.kernels.jit import inline
from neuralpolar.backends.kernels.vectors import simd
from neuralpolar.backends.kernels.vectors.functions import (
    SIGN,
    Floats,
    Pointer,
    absolute,
    clamped,
    exp_minus,
    fitted,
    maximum,
    minimum,
    one_minus_exp_minus,
    polynomial,
)

# Adding this rounds a logit to a step, and leaves the count of steps in the lowest byte.
ROUNDER = 1.5 * 2**23 / STEPS_IN_A_LOGIT
# -2 atanh(z) / z as a polynomial in z^2.
_MINUS_TWO_ATANH = fitted(lambda s: -2 * np.arctanh(np.sqrt(s)) / np.sqrt(s), 0, 1 / 9, 3)


class LLRNodes(NamedTuple):
    """If `is_rounded`, they are those of 8-bit min-sum, in floats."""

    width: int
    exact: bool
    gain: float
    certain: float
    faintest: float
    is_rounded: bool


@inline
def against(logits: Floats, bits: Floats) -> Floats:
    """Negate the lanes whose bit is 1."""
    return simd.view_as_floats(simd.view_as_integers(logits) ^ (simd.bits_to_integers(bits) << 31))


@inline
def _with_xor_sign(magnitude: Floats, left: Floats, right: Floats) -> Floats:
    sign = (simd.view_as_integers(left) ^ simd.view_as_integers(right) ^ SIGN) & SIGN
    return simd.view_as_floats(simd.view_as_integers(magnitude) | sign)


def prepare_llr(nodes: LLRNodes, items: Pointer, count: int) -> bool:
    broken = items[0] != items[0]
    for i in range(count):
        broken = broken | (items[i] != items[i])
        items[i] = clamped(items[i] * nodes.gain, nodes.certain)
        if nodes.is_rounded:
            items[i] = items[i] + ROUNDER - ROUNDER
    return not simd.any_lane(broken)


def check_llr(nodes: LLRNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int) -> None:
    if not nodes.exact:
        for i in range(half):
            left, right = parent[i], parent[half + i]
            child[i] = _with_xor_sign(minimum(absolute(left), absolute(right)), left, right)
        return
    # The magnitude is low - 2 atanh(z), where z = q m / (2 + 2 q - q m), q = exp(low - high) and
    # m = 1 - exp(-2 low). Two short loops overlap their iterations better than one long one.
    for i in range(half):
        left, right = absolute(parent[i]), absolute(parent[half + i])
        q = exp_minus(minimum(absolute(left - right), 30))
        qm = q * one_minus_exp_minus(2 * minimum(minimum(left, right), 15))
        child[i] = qm / (simd.fma(q, 2, 2) - qm)
    for i in range(half):
        left, right = parent[i], parent[half + i]
        low = minimum(absolute(left), absolute(right))
        high = maximum(absolute(left), absolute(right))
        z = child[i]
        magnitude = simd.fma(z, polynomial(simd.fma(z, z, 1e-20), _MINUS_TWO_ATANH), low)
        # That difference cancels when both are small, where their product is right instead.
        faint = maximum(0.5 * low * high, minimum(low, nodes.faintest))
        child[i] = _with_xor_sign(simd.where(high < 0.015, faint, magnitude), left, right)


def bit_llr(
    nodes: LLRNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    for i in range(half):
        child[i] = parent[half + i] + against(parent[i], bits[i])
    for i in range(half if nodes.is_rounded else 0):
        child[i] = clamped(child[i], nodes.certain)


def logits_llr(nodes: LLRNodes, tools: Pointer, items: Pointer, count: int) -> None:
    pass
