"""Leaf policies with one lane a frame: successive cancellation, and the genie that measures it."""

from typing import NamedTuple

from neuralpolar.backends.kernels.nodes.llr import against
from neuralpolar.backends.kernels.vectors.functions import (
    Pointer,
    absolute,
    clamped,
    exp_minus,
    full,
    log1p,
    maximum,
    minimum,
)
from neuralpolar.backends.kernels.vectors.memory import at
from neuralpolar.backends.kernels.vectors.rows import add_second_half, sum_by_halves, transform
from neuralpolar.backends.kernels.vectors.simd import mask_to_bits, where
from neuralpolar.backends.kernels.walks import dependence
from neuralpolar.backends.kernels.walks.dependence import Registers
from neuralpolar.backends.program import ops


class Greedy(NamedTuple):
    blocks: int
    registers: Registers


class Genie(NamedTuple):
    """Sums three vectors a leaf: wrong decisions, their expected number, and the cross-entropy.

    `weight` is 1 in the lanes that hold a frame, and logits beyond `limit` count as no larger.
    """

    blocks: int
    totals: Pointer
    weight: Pointer
    limit: float


def decide_greedily(
    policy: Greedy, step: int, logits: Pointer, bits: Pointer, start: int, size: int
) -> None:
    dependence.before(policy.registers, step, bits, start, size)
    if step == ops.FREE:
        for i in range(size):
            bits[i] = mask_to_bits(logits[i] > 0)
    elif step == ops.PARITY:
        error, least, weakest = bits[0], absolute(logits[0]), full(0)
        for i in range(size):
            bits[i] = mask_to_bits(logits[i] > 0)
            error, margin = error ^ bits[i], absolute(logits[i])
            weakest, least = where(margin < least, i, weakest), minimum(margin, least)
        for i in range(size):
            bits[i] = bits[i] ^ (error & mask_to_bits(weakest == i))
    else:
        transform(bits, size, policy.blocks)
        if step == ops.REPETITION:
            for i in range(size):
                logits[i] = against(logits[i], bits[i])
            balance = sum_by_halves(logits, size)
            for i in range(size):
                bits[i] = bits[i] ^ mask_to_bits(balance > 0)
    dependence.after(policy.registers, step, bits, start, size)


def record(policy: Genie, step: int, logits: Pointer, bits: Pointer, start: int, size: int) -> None:
    error_logit = clamped(against(logits[0], bits[0]), policy.limit)
    odds = exp_minus(absolute(error_logit))
    totals, weight = at(policy.totals, 3 * start), policy.weight
    totals[0] = totals[0] + where(error_logit == 0, weight * 0.5, where(error_logit > 0, weight, 0))
    totals[1] = totals[1] + weight * odds / (1 + odds)
    totals[2] = totals[2] + weight * (maximum(error_logit, 0) + log1p(odds))


def combine(policy: Greedy | Genie, step: ops.Step, bits: Pointer, half: int) -> None:
    add_second_half(bits, half)
