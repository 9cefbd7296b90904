"""A native library's decoder: E, the kernels, longer lists for failed frames, and the verdicts."""

from typing import Any, NamedTuple

import numpy as np

from neuralpolar.backends.kernels import FEW_FRAMES, LANES
from neuralpolar.backends.kernels.jit import routine
from neuralpolar.backends.kernels.native.graph import Graph, copy, evaluate
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import (
    as_array,
    at,
    lane_count,
    lanes,
    lines,
    load_as,
    pointer,
    vectors,
)
from neuralpolar.backends.kernels.vectors.simd import bit_count, to_word

# An array in the workspace. Until the library is compiled, a `compiling.Space` stands for it.
Buffer = Any


class Job(NamedTuple):
    """A kernel of `walks.decoders`, and all that it takes beside the arrays."""

    kernel: Any
    buffers: tuple
    weights: np.ndarray
    arguments: tuple


class Frame(NamedTuple):
    """A frame is `words` polar words, each with `free` bits before its CRC.

    Attributes:
        start: Where its `k` message bits start among those.
        has_filler: Whether the others must be zeros.
        length: The bits that are sent.
        values: The numbers of y.
    """

    words: int
    free: int
    start: int
    k: int
    has_filler: bool
    length: int
    values: int


class Decoding(NamedTuple):
    """All that `decode` needs.

    Attributes:
        reader: From the y of `read_together` frames to the kernels' inputs.
        judge: From one frame's y to whether it tells enough to single out a message.
        enough: A frame with this many inputs above `least` does, unless its y is constant. With 0,
            so does any frame whose message is not all zeros.
        alphabet: The number of values that y can take, or 0 for any.
        retries: The jobs of an adaptive list after its first, or None.
        inputs: Space for the words that are decoded together, as are `bits` and `verdicts`.
        again: The same three for 16 words that are tried again, and their numbers.
    """

    frame: Frame
    reader: Graph
    read_together: int
    judge: Graph
    enough: int
    least: float
    alphabet: int
    batch: Job
    single: Job
    retries: Any
    frozen: np.ndarray
    inputs: Buffer
    bits: Buffer
    verdicts: Buffer
    is_sound: Buffer
    again: tuple


@routine
def run(job: Any, arrays: tuple) -> bool:
    """False if there is no job, or at a NaN."""
    if job is None:
        return False
    return job.kernel(arrays, job.buffers, job.weights, *job.arguments)


@routine
def _take(y: Pointer, unit: float, count: int, alphabet: int, target: Pointer) -> bool:
    """Copy outputs as floats. Give zeros and False for a frame with a value that cannot be."""
    faults = np.int32(0)
    for i in range(count):
        target[i] = value = np.float32(y[i]) * np.float32(unit)
        faults = np.int32(faults + (value != value))
    for i in range(count if alphabet else 0):
        nearest = min(max(np.rint(target[i]), np.float32(0)), np.float32(alphabet - 1))
        faults = np.int32(faults + (nearest != target[i]))
    for i in range(count if faults else 0):
        target[i] = 0
    return not faults


@routine
def _read(state: Decoding, y: Pointer, unit: float, count: int) -> None:
    values, heap = state.frame.values, lanes(vectors(state.reader.heap))
    floats, together = state.frame.words * state.inputs.shape[1], state.read_together
    for first in range(0, count, together):
        for slot in range(together):
            frame = min(first + slot, count - 1)
            outputs, target = at(y, frame * values), at(heap, slot * values)
            state.is_sound[frame] = _take(outputs, unit, values, state.alphabet, target)
        target = at(pointer(state.inputs), first * floats)
        copy(evaluate(state.reader), target, min(together, count - first) * floats)


@routine
def _decide(state: Decoding, bits: np.ndarray) -> None:
    """A kernel gives up its whole batch at a NaN. Then each word is tried alone."""
    words, inputs, verdicts = len(bits), state.inputs, state.verdicts
    if words > FEW_FRAMES and run(state.batch, (inputs[:words], state.frozen, bits, verdicts)):
        return
    for i in range(words):
        if not run(state.single, (inputs[i : i + 1], state.frozen, bits[i : i + 1], verdicts[i:])):
            state.is_sound[i // state.frame.words] = False


@routine
def _retry(retries: Any, state: Decoding, bits: np.ndarray) -> None:
    if retries is None:
        return
    inputs, results, verdicts, numbers = state.again
    floats, free = state.inputs.shape[1], bits.shape[1]
    for job in retries:
        count = 0
        for word in range(len(bits)):
            if not state.verdicts[word] and state.is_sound[word // state.frame.words]:
                copy(pointer(state.inputs[word]), pointer(inputs[count]), floats)
                numbers[count], count = word, count + 1
            if count == LANES or (count and word == len(bits) - 1):
                if run(job, (inputs[:count], state.frozen, results, verdicts)):
                    for i in range(count):
                        copy(pointer(results[i]), pointer(bits[numbers[i]]), free)
                        state.verdicts[numbers[i]] = verdicts[i]
                count = 0


@routine
def _has_enough(inputs: Pointer, count: int, least: float, enough: int) -> bool:
    """It looks no further than it must, since that would take a tenth of the time of SC."""
    line, start = lines(inputs), 0
    width = lane_count(line)
    while enough > 0 and start + width <= count:
        values = load_as(at(inputs, start), line)
        enough -= bit_count(to_word((values > least) | (values < -least)))
        start += width
    for i in range(start, count if enough > 0 else 0):
        enough -= int(abs(np.float32(inputs[i])) > least)
    return enough <= 0


@routine
def _ones(bits: Pointer, count: int) -> int:
    total = np.int32(0)
    for i in range(count):
        total = np.int32(total + bits[i])
    return int(total)


@routine
def _is_constant(y: Pointer, values: int, period: int) -> bool:
    same = period
    while same < values and y[same] == y[same - period]:
        same += 1
    return same >= values


@routine
def decode(
    state: Decoding, direct: Any, unit: float, period: int, y: Pointer, arguments: tuple
) -> None:
    """`direct` is None, or a job that takes y as it is. A symbol has `period` numbers of y."""
    (frames, messages, passed, wants_verdicts), frame = arguments, state.frame
    k, free, values = frame.k, frame.words * frame.free, frame.values
    together, floats = len(state.is_sound), frame.words * state.inputs.shape[1]
    for first in range(0, frames, together):
        count, outputs = min(together, frames - first), at(y, first * values)
        space = at(messages, first * k) if free == k else pointer(state.bits)
        bits = as_array(space, (count * frame.words, frame.free))
        arrays = as_array(outputs, (count, values)), state.frozen, bits, state.verdicts
        is_direct = count > FEW_FRAMES and run(direct, arrays)
        if not is_direct:
            _read(state, outputs, unit, count)
            _decide(state, bits)
            _retry(state.retries, state, bits)
        for i in range(count):
            message, its_y = at(messages, (first + i) * k), at(outputs, i * values)
            is_sound = is_direct or state.is_sound[i]
            copy(at(space, i * free + frame.start), message, k if free != k else 0)
            for j in range(0 if is_sound else k):
                message[j] = 0
            if not wants_verdicts:
                continue
            passes = is_sound and state.verdicts[i * frame.words]
            passes = passes and state.verdicts[(i + 1) * frame.words - 1]
            if passes and frame.has_filler:
                passes = _ones(at(space, i * free), free) == _ones(message, k)
            if not state.enough:
                is_clear = _ones(message, k) > 0
            elif is_direct:
                is_clear = _has_enough(its_y, values, state.least, state.enough)
            else:
                inputs = at(pointer(state.inputs), i * floats)
                is_clear = _has_enough(inputs, floats, state.least, state.enough)
            if passes and (not is_clear or _is_constant(its_y, values, period)):
                _take(its_y, unit, values, 0, lanes(vectors(state.judge.heap)))
                passes = evaluate(state.judge)[0] != 0
            passed[first + i] = passes
