"""A decoder and its code as the plain arrays and kernels that make up a native library."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.interface import UnsupportedError, code_program, decoding_program
from neuralpolar.backends.kernels import LANES, STEPS_IN_A_LOGIT
from neuralpolar.backends.kernels.native.compiling import ALIGNMENT, Library, Space
from neuralpolar.backends.kernels.native.decoding import Decoding, Frame, Job
from neuralpolar.backends.kernels.native.encoding import Encoding, Shaper
from neuralpolar.backends.kernels.native.graph import COLUMNS, Graph, Op
from neuralpolar.backends.kernels.walks.dependence import LONGEST_CRC
from neuralpolar.backends.numba import calls
from neuralpolar.backends.numba.decoder import NumbaDecoder
from neuralpolar.checks import InputError
from neuralpolar.codes.nr import NRCode, message_span
from neuralpolar.codes.polar import PolarCode, matching_of, placement_of
from neuralpolar.decoding.belief_propagation import BeliefPropagation
from neuralpolar.decoding.decoder import Decoder, segment_logits
from neuralpolar.decoding.multilevel_code import MultilevelCode, shaping_costs, shaping_walker
from neuralpolar.decoding.silence import is_informative
from neuralpolar.decoding.walker import Walker, doubled_sizes
from neuralpolar.devices import CPU
from neuralpolar.equalisers import shortener
from neuralpolar.equalisers.receiver import label_bits
from neuralpolar.exporting.recording import record
from neuralpolar.models.llr import logit_arithmetic

# The kernels' inputs for the frames that are decoded together stay in the cache if they can.
_FLOATS_TOGETHER, _FLOATS_READ_TOGETHER = 2**16, 2**22


def check_native(decoder: Decoder) -> None:
    """Refuse what a library cannot hold, apart from arithmetic that no kernel takes."""
    reasons = {
        "belief propagation, only SC and lists": isinstance(decoder, BeliefPropagation),
        f"a code with {decoder.code.wrapping}": decoder.code.wrapping,
        "a code that is shaped for an input process, only shaped PAM and QAM": decoder.code.process,
    }
    for reason in filter(reasons.get, reasons):
        raise InputError(f"a native library cannot hold {reason}")


class _Workspace:
    """Hands out `Space`. Only one kernel or graph runs at a time, so those share their part."""

    def __init__(self) -> None:
        self.size = self.end = 0

    def kept(self, dtype: type, *shape: int) -> Space:
        """For an array that outlasts the kernels whose `shared` space is asked for later."""
        space = Space(self.size, shape, np.dtype(dtype))
        self.size += (math.prod(shape) * space.dtype.itemsize // ALIGNMENT + 1) * ALIGNMENT
        self.end = max(self.end, self.size)
        return space

    def shared(self, buffers: Any) -> Any:
        """These tuples, with space in place of each array."""

        def placed(part: Any) -> Any:
            match part:
                case np.ndarray():
                    return self.kept(part.dtype, *part.shape)
                case tuple():
                    return getattr(type(part), "_make", tuple)(map(placed, part))
            return part

        start = self.size
        buffers, self.size = placed(buffers), start
        return buffers

    def job(self, call: calls.Call, weights: np.ndarray) -> Job:
        return Job(call.kernel.__name__, self.shared(call.buffers()), weights, call.arguments)

    def graph(self, function: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Graph:
        tape, output = record(function, shape)
        instructions = np.array(tape.instructions, np.int64).reshape(-1, COLUMNS)
        is_fused = Op.SEARCH in instructions[:, 0]
        floors = (shortener.LEAST_LIKELIHOOD, shortener.FLOOR) if is_fused else None
        heap = self.shared(np.empty(tape.size + ALIGNMENT, np.float32))
        pools = tape.tables.joined(), tape.constants.joined()
        return Graph(instructions, *pools, heap, output, floors)


def _kernels(walker: Walker, list_size: int) -> NumbaDecoder:
    policy = walker.policy(list_size, walker.crc_paths)
    try:
        program = decoding_program(walker.code, walker.mother, policy)
        return NumbaDecoder(program, walker.mother, policy, CPU)
    except UnsupportedError as error:
        raise InputError(f"a native library holds the CPU's kernels, but {error}") from None


def assembled(decoder: Decoder, name: str, shape: tuple[int, ...]) -> Library:
    """`shape` is that of one frame's y, in floats."""
    code, space, nr = decoder.code, _Workspace(), _as_nr(decoder.code)
    word, model = (nr.segment, logit_arithmetic(decoder.model)) if nr else (code, decoder.model)
    walker = Walker(word, model, "numba", decoder.crc_paths, set())
    sizes = doubled_sizes(decoder.list_size) if decoder.adaptive else [decoder.list_size]
    first, *later = (_kernels(walker, size) for size in sizes)
    words, start = (nr.segments, message_span(nr).start) if nr else (1, code.chosen_bits)
    frame = Frame(words, first.k, start, code.k, bool(nr), code.length, math.prod(shape))
    encoding = _encoding(word, frame, space)
    decoding = _decoding(decoder, first, later, encoding, shape, space)
    direct = decoding.batch if first.table.reads_outputs and not (nr or later) else None
    jobs = direct, direct if first.batch.takes_int8 else None
    int8_unit = spec.int8_unit if (spec := decoder.model.node_spec()) else 1.0
    period = math.prod(shape[1:])
    return Library(name, space.end + ALIGNMENT, encoding, decoding, jobs, int8_unit, period)


def _as_nr(code: PolarCode) -> NRCode | None:
    return cast(NRCode, code) if code.segment else None


def _decoding(
    decoder: Decoder,
    first: NumbaDecoder,
    later: list[NumbaDecoder],
    encoding: Encoding,
    shape: tuple[int, ...],
    space: _Workspace,
) -> Decoding:
    """`later` has the longer lists of an adaptive decoder."""
    code, model, frame, table = decoder.code, decoder.model, encoding.frame, first.table

    def outputs(y: Tensor) -> Tensor:
        return torch.view_as_complex(y) if model.layout.is_complex else y

    def read(y: Tensor) -> Tensor:
        nr = _as_nr(code)
        y = segment_logits(nr, model, outputs(y)).flatten(0, 1) if nr else outputs(y)
        return table.inputs(y)[:, : first.n]

    def judge(y: Tensor) -> Tensor:
        return is_informative(code, model, outputs(y), torch.zeros(1, 1))

    floats, read_together = table.nodes.width * first.program.root_size, 1
    if any(isinstance(part, shortener.Shortener) for part in model.modules()):
        # Its search gives each frame a lane.
        read_together = min(LANES, max(1, _FLOATS_READ_TOGETHER // (code.length * model.width)))
    unit = max(first.batch.frames, read_together, LANES * bool(later))
    together = unit * max(1, min(_FLOATS_TOGETHER // (floats * frame.words), 4096) // unit)

    def rows(count: int) -> list[Space]:
        kinds = (np.float32, count, floats), (np.int8, count, frame.free), (np.bool_, count)
        return [space.kept(*kind) for kind in kinds]

    inputs, bits, verdicts = rows(together * frame.words)
    is_sound = space.kept(np.bool_, together)
    again, weights = (*rows(LANES * bool(later)), space.kept(np.int64, LANES)), table.weights()
    lists = (calls.list_call(one.program, table, one.policy, decoder.list_size) for one in later)
    enough, least = _enough_inputs(decoder, first, frame.words)
    return Decoding(
        frame=frame,
        reader=space.graph(read, (read_together, *shape)),
        read_together=read_together,
        judge=space.graph(judge, (1, *shape)),
        enough=enough,
        least=least,
        alphabet=model.alphabet_size or 0,
        batch=space.job(first.batch, weights),
        single=space.job(first.single, weights),
        retries=tuple(space.job(call, weights) for call in lists) or None,
        frozen=encoding.frozen,
        inputs=inputs,
        bits=bits,
        verdicts=verdicts,
        is_sound=is_sound,
        again=again,
    )


def _enough_inputs(decoder: Decoder, kernels: NumbaDecoder, words: int) -> tuple[int, float]:
    """`Decoding.enough` and `least`. Only logits tell at a glance how many bits are erased."""
    code, nodes = decoder.code, cast(Any, kernels.table.nodes)
    if not decoder.model.is_classical or code.depth > 1:
        return 0, 0.0
    matching = matching_of(code)
    shortened = len(matching.absent) if matching and matching.is_shortened else 0
    is_rounded = logit_arithmetic(decoder.model).is_rounded
    return code.k + words * shortened, is_rounded * 0.501 / STEPS_IN_A_LOGIT / abs(nodes.gain)


def _encoding(word: PolarCode, frame: Frame, space: _Workspace) -> Encoding:
    program, placement = code_program(word), placement_of(word, CPU)
    levels = cast(MultilevelCode, word) if word.depth > 1 else None
    groups = label_bits(levels.levels.width if levels else 1, CPU)
    labels = word.labelled(groups.to(torch.int8)).numpy()[: None if levels else 0]
    bits = space.kept(np.int8, (3 * program.n + LONGEST_CRC) * LANES + ALIGNMENT)
    registers = space.kept(np.int32, 2 * program.dependence.shape[1] * LANES + ALIGNMENT)
    rows = (space.kept(np.int8, LANES, size) for size in (frame.free, word.n))
    buffers, sent_rows = (bits, registers, *rows), placement.on_channel.numpy()
    shaper = _shaper(levels, space) if levels and levels.shaping_set else None
    plan = calls.plan_of(program, 1)._replace(steps=program.steps[:0], input_rows=sent_rows[:0])
    return Encoding(frame, plan, placement.frozen.numpy(), shaper, sent_rows, labels, *buffers)


def _shaper(code: MultilevelCode, space: _Workspace) -> Shaper:
    kernels = _kernels(shaping_walker(code.shaper, "numba"), code.shaping_paths)
    costs = kernels.table.inputs(shaping_costs(code)).flatten(1).repeat(kernels.batch.frames, 1)
    rows = kernels.program.frozen_rows
    sizes = (np.int8, LANES, len(rows)), (np.int8, LANES, kernels.k), (np.bool_, LANES)
    buffers = [space.kept(*size) for size in sizes]
    return Shaper(space.job(kernels.batch, kernels.table.weights()), costs.numpy(), rows, *buffers)
