"""The node functions of `models.LLR`. See `nodes` for the parameters."""

from typing import NamedTuple

from neuralpolar.kernels.functions import (
    SIGN,
    Floats,
    Pointer,
    absolute,
    decay,
    log1p,
    maximum,
    minimum,
)
from neuralpolar.kernels.launch import inline
from neuralpolar.kernels.simd import bits_to_integers, view_as_floats, view_as_integers


class LLRNodes(NamedTuple):
    width: int
    exact: bool
    certain: float
    faintest: float


@inline
def against(logits: Floats, bits: Floats) -> Floats:
    """Negate the lanes whose bit is 1."""
    return view_as_floats(view_as_integers(logits) ^ (bits_to_integers(bits) << 31))


@inline
def _with_xor_sign(magnitude: Floats, left: Floats, right: Floats) -> Floats:
    sign = (view_as_integers(left) ^ view_as_integers(right) ^ SIGN) & SIGN
    return view_as_floats(view_as_integers(magnitude) | sign)


def prepare_llr(nodes: LLRNodes, items: Pointer, count: int) -> None:
    for i in range(count):
        items[i] = maximum(minimum(items[i], nodes.certain), -nodes.certain)


def check_llr(nodes: LLRNodes, tools: Pointer, parent: Pointer, child: Pointer, half: int) -> None:
    if not nodes.exact:
        for i in range(half):
            left, right = parent[i], parent[half + i]
            child[i] = _with_xor_sign(minimum(absolute(left), absolute(right)), left, right)
        return
    # With a = exp(-|left|) and b = exp(-|right|), the magnitude is log1p((1 - a)(1 - b) / (a + b)).
    # Two short loops overlap their iterations better than one long one.
    for i in range(half):
        left, right = absolute(parent[i]), absolute(parent[half + i])
        low = minimum(left, right)
        capped = minimum(low, 40)
        a, not_a = decay(capped)
        b, not_b = decay(minimum(maximum(left, right) - (low - capped), 80))
        child[i] = not_a * not_b / (a + b)
    for i in range(half):
        left, right = parent[i], parent[half + i]
        low = minimum(absolute(left), absolute(right))
        magnitude = maximum(log1p(child[i]) + maximum(low - 40, 0), minimum(low, nodes.faintest))
        child[i] = _with_xor_sign(magnitude, left, right)


def bit_llr(
    nodes: LLRNodes, tools: Pointer, parent: Pointer, bits: Pointer, child: Pointer, half: int
) -> None:
    for i in range(half):
        child[i] = parent[half + i] + against(parent[i], bits[i])


def logits_llr(nodes: LLRNodes, tools: Pointer, items: Pointer, count: int) -> None:
    pass
