"""A native library's encoder, for 16 polar words at a time."""

from typing import Any, NamedTuple

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import routine
from neuralpolar.backends.kernels.native.decoding import Buffer, Frame, Job, run
from neuralpolar.backends.kernels.native.graph import copy
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import at, pointer, vectors
from neuralpolar.backends.kernels.vectors.rows import collect, spread, transform
from neuralpolar.backends.kernels.vectors.simd import any_lane, mask_to_bits, splat
from neuralpolar.backends.kernels.walks import dependence
from neuralpolar.backends.kernels.walks.decoders import Plan, freeze, syndromes_of


class Shaper(NamedTuple):
    """The decoder that finds shaping bits. To it, the `fixed_rows` of u are frozen.

    Attributes:
        costs: Its inputs, which are the same for all words.
        fixed: Space for the frozen values, as `chosen` and `verdicts` are for its results.
    """

    job: Job
    costs: np.ndarray
    fixed_rows: np.ndarray
    fixed: Buffer
    chosen: Buffer
    verdicts: Buffer


class Encoding(NamedTuple):
    """All that `encode` needs.

    Attributes:
        sent_rows: The row of each sent bit of a word.
        labels: The bits that are sent for each group of those, if the code has levels.
        bits: Space for three words in lanes, as `free` and `sent` are for 16 words in rows.
    """

    frame: Frame
    plan: Plan
    frozen: np.ndarray
    shaper: Any
    sent_rows: np.ndarray
    labels: np.ndarray
    bits: Buffer
    registers: Buffer
    free: Buffer
    sent: Buffer


@routine
def _shape(shaper: Any, u: Pointer, rows: Pointer, words: int) -> None:
    if shaper is None:
        return
    fixed, chosen, step = shaper.fixed, shaper.chosen, len(shaper.costs)
    collect(u, pointer(shaper.fixed_rows), pointer(fixed), words, fixed.shape[1])
    for first in range(0, words, step):
        count = min(step, words - first)
        arrays = shaper.costs[:count], fixed[first : first + count], chosen[first:], shaper.verdicts
        run(shaper.job, arrays)
    spread(pointer(chosen), chosen.shape[1], words, chosen.shape[1], u, rows, ONE, ONE)


@routine
def _make_systematic(u: Pointer, n: int, rows: np.ndarray) -> None:
    """Change u until its codeword has what u had at these rows, as `PolarCode` does."""
    wanted, word, is_wrong = at(u, n), at(u, 2 * n), True
    copy(u, wanted, n)
    while is_wrong:
        copy(u, word, n)
        transform(word, n, ONE)
        errors, mark = splat(np.int8(0)), 2
        for row in rows:
            errors = errors | word[row] ^ wanted[row]
            word[row] = (word[row] ^ wanted[row]) * mark
        for row in range(n):
            word[row] = word[row] >> 1
        transform(word, n, ONE)
        for row in rows:
            u[row] = u[row] ^ word[row]
        is_wrong = any_lane(errors != 0)


@routine
def _label(labels: np.ndarray, bits: Pointer, count: int) -> None:
    width = labels.shape[1]
    for symbol in range(count // width):
        number = 0
        for i in range(width):
            number = 2 * number + bits[symbol * width + i]
        copy(at(pointer(labels), number * width), at(bits, symbol * width), width)


@routine
def encode(state: Encoding, messages: Pointer, frames: int, codewords: Pointer) -> bool:
    """False if a message holds a byte that is no bit."""
    frame, plan, u, seen = state.frame, state.plan, vectors(state.bits), np.int8(0)
    for i in range(frames * frame.k):
        seen = np.int8(seen | messages[i])
    if seen & ~1:
        return False
    rows = plan.message_rows[: (len(plan.message_rows) + frame.free) // 2]
    size = len(state.sent_rows)
    free, sent = frame.words * frame.free, frame.words * size
    registers = dependence.opened(plan.dependence, ONE, state.registers, u)
    for first in range(0, frames, LANES // frame.words):
        count = min(LANES // frame.words, frames - first)
        words = count * frame.words
        for i in range(count * free):
            pointer(state.free)[i] = 0
        for i in range(count):
            target = at(pointer(state.free), i * free + frame.start)
            copy(at(messages, (first + i) * frame.k), target, frame.k)
        freeze(plan, state.frozen, 0 * ONE, words, u, ONE)
        spread(pointer(state.free), frame.free, words, frame.free, u, pointer(rows), ONE, ONE)
        syndromes = syndromes_of(plan, u)
        for i in range(frame.free, len(rows)):
            u[rows[i]] = mask_to_bits(syndromes & plan.remainders[i] != 0)
        _shape(state.shaper, u, pointer(rows), words)
        if plan.is_systematic:
            _make_systematic(u, plan.n, rows)
        dependence.run(registers, u, plan.n, np.bool_(False))
        transform(u, plan.n, ONE)
        collect(u, pointer(state.sent_rows), pointer(state.sent), words, size)
        _label(state.labels, pointer(state.sent), count * sent * (len(state.labels) > 0))
        for i in range(count):
            codeword = at(codewords, (first + i) * frame.length)
            codeword[frame.length - 1] = 0  # two words leave out the last bit of an odd length
            copy(at(pointer(state.sent), i * sent), codeword, sent)
    return True
