"""Bits of u that depend on earlier ones, as in `codes.dependence`. Each lane has a register."""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels.jit import routine
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import at
from neuralpolar.backends.kernels.vectors.rows import transform
from neuralpolar.backends.kernels.vectors.simd import mask_to_bits, splat, where


class Registers(NamedTuple):
    is_used: bool
    blocks: int
    table: Pointer
    slots: Pointer


@routine
def empty(registers: Registers) -> None:
    for block in range(registers.blocks):
        registers.slots[block] = splat(np.int32(0))


@routine
def _run(
    registers: Registers, bits: Pointer, start: int, size: int, is_inverse: bool, in_place: bool
) -> None:
    """Only the inverse moves the registers on, since only it reads bits that are decided."""
    blocks, table = registers.blocks, at(registers.table, 2 * start)
    for block in range(blocks):
        slots = registers.slots[block]
        for position in range(size):
            bit, taken = bits[position * blocks + block], slots & table[2 * position]
            other = bit ^ mask_to_bits(taken != 0)
            slots, v = slots ^ taken, other if is_inverse else bit
            slots = where(v != 0, slots ^ table[2 * position + 1], slots)
            if in_place:
                bits[position * blocks + block] = other
        if is_inverse:
            registers.slots[block] = slots


@routine
def before(registers: Registers, bits: Pointer, start: int, size: int) -> None:
    """Turn a node's v, whose free bits are zero, into u."""
    _run(registers, bits, start, size, np.bool_(False), np.bool_(True))


@routine
def after(registers: Registers, word: Pointer, start: int, size: int) -> None:
    """Take in the codeword that was decided for a node."""
    transform(word, size, registers.blocks)
    _run(registers, word, start, size, np.bool_(True), np.bool_(False))
    transform(word, size, registers.blocks)


@routine
def undo(registers: Registers, u: Pointer, n: int) -> None:
    """Turn all of u into v."""
    if registers.is_used:
        empty(registers)
        _run(registers, u, np.intp(0), n, np.bool_(True), np.bool_(True))
