"""Bits of u that depend on earlier ones, as in `codes.dependence`. Each lane has a register."""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels import ONE
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import at, pointer, vectors
from neuralpolar.backends.kernels.vectors.rows import transform
from neuralpolar.backends.kernels.vectors.simd import mask_to_bits, splat, where
from neuralpolar.backends.program import ops

LONGEST_CRC = 64


class Registers(NamedTuple):
    """`slots` has a row for each of `words`, which is 0 without dependence, and as many spare."""

    words: int
    blocks: int
    table: Pointer
    slots: Pointer
    spare: Pointer


@inline
def opened(table: np.ndarray, blocks: int, slots: np.ndarray, bits: Pointer) -> Registers:
    """The walk's `bits` are followed by as many spare ones."""
    words = table.shape[1] if len(table) else 0
    spare = at(bits, (len(table) + LONGEST_CRC) * blocks)
    return Registers(words, blocks, pointer(table), vectors(slots), spare)


@routine
def empty(registers: Registers) -> None:
    for i in range(registers.words * registers.blocks):
        registers.slots[i] = splat(np.int32(0))


@routine
def _run(
    registers: Registers, bits: Pointer, start: int, size: int, is_inverse: bool, moves_on: bool
) -> None:
    """Map v to u in place, or back. Unless it `moves_on`, the registers stay as they were."""
    words, blocks, slots = registers.words, registers.blocks, registers.slots
    if not moves_on:
        slots = at(slots, words * blocks)
        for i in range(words * blocks):
            slots[i] = registers.slots[i]
    for block in range(blocks):
        first = slots[block]  # most codes have one word, which need not go through memory
        for position in range(size):
            row = at(registers.table, 2 * words * (start + position))
            bit = bits[position * blocks + block]
            taken = first & row[0]
            first = first ^ taken
            for word in range(1, words):
                taken = taken | slots[word * blocks + block] & row[2 * word]
            bits[position * blocks + block] = other = bit ^ mask_to_bits(taken != 0)
            is_one = (other if is_inverse else bit) != 0
            first = where(is_one, first ^ row[1], first)
            for word in range(1, words):
                held = slots[word * blocks + block]
                held = held ^ held & row[2 * word]
                slots[word * blocks + block] = where(is_one, held ^ row[2 * word + 1], held)
        slots[block] = first


@routine
def before(registers: Registers, step: int, bits: Pointer, start: int, size: int) -> None:
    """Turn a node's v, whose free bits are zero, into u as far as its decision needs that."""
    if registers.words and step != ops.FREE:
        is_decided = step == ops.FROZEN or step == ops.KNOWN
        _run(
            registers, bits, start, ONE if step == ops.PARITY else size, np.bool_(False), is_decided
        )


@routine
def after(registers: Registers, step: int, word: Pointer, start: int, size: int) -> None:
    """Take in the codeword that was decided for a node with free bits."""
    if registers.words and step != ops.FROZEN and step != ops.KNOWN:
        for i in range(size * registers.blocks):
            registers.spare[i] = word[i]
        transform(registers.spare, size, registers.blocks)
        _run(registers, registers.spare, start, size, np.bool_(True), np.bool_(True))


@routine
def run(registers: Registers, bits: Pointer, n: int, is_inverse: bool) -> None:
    """Turn all of v into u, or back."""
    if registers.words:
        empty(registers)
        _run(registers, bits, np.intp(0), n, is_inverse, np.bool_(True))
