"""Running the walk on the compiled kernels: their plans, their memory and their threads."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.interface import Policy, UnsupportedError
from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.nodes import int8
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.llr import LLRNodes
from neuralpolar.backends.kernels.nodes.network import NetworkNodes
from neuralpolar.backends.kernels.nodes.trellis import TrellisNodes
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.memory import workspace
from neuralpolar.backends.kernels.walks import descent, paths, sharing, walk
from neuralpolar.backends.kernels.walks.dependence import LONGEST_CRC
from neuralpolar.backends.numba.node_tables import NodeTable, node_table, prior_table
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.program import Program, SpecialNode, every_leaf
from neuralpolar.backends.tensor.sweep import NEGLIGIBLE
from neuralpolar.checks import InputError
from neuralpolar.codes.transform import channel_positions, transform, transform_frames
from neuralpolar.devices import CPU
from neuralpolar.models.base import Model, check_values
from neuralpolar.models.prior import Prior
from neuralpolar.modes import in_mode
from neuralpolar.tensors import BIT

_FLOATS_IN_A_CHUNK = 2**22
# The lanes times embedding floats that repay starting a thread.
_WORK_FOR_A_THREAD = 2**18
_LIST_FOR_SHARING = 4
# Sixteen lanes of a long code with a large trellis would take more floats than this. The tensor
# path can hold a single frame.
_MOST_FLOATS = 2**27
_DOUBLED = {ops.CHECK: ops.CHECK_TWICE, ops.BIT: ops.BIT_AND_CHECK}


def fits(n: int, width: int) -> bool:
    return 2 * n * width * LANES <= _MOST_FLOATS


def _table_for(model: Model, n: int, policy: Policy) -> NodeTable:
    if (spec := model.node_spec()) is None:
        raise UnsupportedError(f"{type(model).__name__} has arithmetic of its own")
    prior = policy.shaping.prior.width if policy.shaping else 0
    if policy.list_size < LANES and not fits(n, spec.width + prior):
        raise UnsupportedError(f"{LANES} frames of length {n} would take too much memory")
    return node_table(spec)


def _repays_sharing(nodes: Nodes, list_size: int) -> bool:
    """Whether F and G cost more than finding the paths that would get the same from them."""
    is_wide = nodes.width > LANES and nodes.width * list_size >= 2 * LANES**2
    return list_size >= _LIST_FOR_SHARING and (isinstance(nodes, NetworkNodes) or is_wide)


class _Runner:
    """A program, and the rows of the kernel's workspace that each input and output belongs to."""

    backend = "numba"

    def __init__(self, program: Program, model: Model, policy: Policy) -> None:
        self.program, self.model, self.n, self.is_int8 = program, model, program.n, False
        self.table, list_size = _table_for(model, program.n, policy), policy.list_size
        self.width = width = self.table.nodes.width
        # A frame takes a power of two of lanes, or whole vectors.
        self.blocks = -(-list_size // LANES)
        self.group = min(1 << (list_size - 1).bit_length(), self.blocks * LANES)
        self.input_rows = (program.input_order[:, None] * width + np.arange(width)).ravel()
        if program.depth > 1:
            positions = channel_positions(size := program.level_size, program.order, CPU).numpy()
            self.input_rows = (positions[:, None] + size * np.arange(2**program.depth)).ravel()

    def run(self, y: Tensor, task: Callable[[int, tuple, np.ndarray, slice], bool]) -> None:
        """Call ``task(thread, buffers, inputs, frames)`` for all of `y`, a chunk at a time."""
        n, threads, together = self.n, torch.get_num_threads(), max(1, LANES // self.group)
        together *= self.blocks if self.is_int8 else 1
        unit = together * max(1, _WORK_FOR_A_THREAD // (n * self.model.width * LANES * self.blocks))
        chunk = unit * threads
        chunk *= max(1, _FLOATS_IN_A_CHUNK // (n * self.model.width * chunk))
        is_direct = self.table.inputs is Tensor.float and y.dtype == torch.float32
        if is_direct and y.is_contiguous():
            chunk = max(chunk, len(y))  # nothing is copied
        by_thread: dict[int, tuple] = {}

        def share(thread: int, start: int, stop: int) -> bool:
            if thread not in by_thread:
                by_thread[thread] = self.buffers()
            frames = slice(done + start, done + stop)
            return task(thread, by_thread[thread], inputs[start:stop], frames)

        for done in range(0, len(y), chunk):
            outputs = y if len(y) <= chunk else y[done : done + chunk]
            if self.model.alphabet_size is not None:
                check_values(self.model, outputs)
            with nullcontext() if is_direct else in_mode(model_kernels=True):
                inputs = self.table.inputs(outputs).numpy(force=True)[:, :n]
            inputs = np.ascontiguousarray(inputs, np.float32).reshape(len(inputs), -1)
            if not all(in_threads(share, len(inputs), unit)):
                check_values(self.model, outputs)
                raise InputError("the model gives NaN on these outputs")

    def buffers(self) -> tuple:
        """For the embeddings, the bits with the longest CRC's mask, and the nodes' own use."""
        n, blocks = self.n, self.blocks
        if self.is_int8:
            return workspace((2 * n + LONGEST_CRC) * blocks, np.int8), np.empty(n, np.int64)
        items = workspace(len(self.input_rows) * (blocks + 1), np.float32)
        bits = workspace((n + LONGEST_CRC + len(self.program.dependence)) * blocks, np.int8)
        return items, bits, workspace(self.table.scratch, np.float32)


class NumbaDecoder(_Runner):
    """An `Executable`."""

    def __init__(self, program: Program, model: Model, policy: Policy, _: torch.device) -> None:
        super().__init__(program, model, policy)
        n, nodes, shaping = self.n, self.table.nodes, policy.shaping
        self.list_size, self.first_free = policy.list_size, int(program.info_rows.min(initial=n))
        self.crc_paths = policy.crc_paths or self.list_size
        self.uses_paths = self.list_size > 1 or shaping is not None
        self.prior = prior_table(shaping.prior, shaping.thresholds) if shaping else None
        self.prior_width = self.prior[0].width if self.prior else 0
        is_plain = not self.uses_paths and not len(program.dependence) and n >= LANES
        if is_plain and program.depth == 1 and isinstance(nodes, LLRNodes) and nodes.is_rounded:
            self.is_int8, self.blocks = True, int8.BLOCKS
            self.int8_nodes = int8.Int8Nodes(int8.BLOCKS, nodes.gain, nodes.certain)
            steps = replace(program, special=program.special | {SpecialNode.REPETITION}).steps
            # It keeps u as it goes, so nothing needs the last codewords.
            steps = _with_double_steps(steps[: np.flatnonzero(steps[:, 0] != ops.COMBINE)[-1] + 1])
        else:
            steps = program.steps
        may_share = n >= LANES and _is_bit_by_bit(steps)
        self.shares = may_share and _repays_sharing(nodes, self.list_size)

        mask_rows = n + np.arange(program.crc_length)
        frozen_rows = np.concatenate([program.frozen_rows, mask_rows]) * self.blocks
        message_rows = np.concatenate([program.info_rows, mask_rows]) * self.blocks
        # What each of those rows adds to the syndrome: the message, its CRC and the CRC's mask.
        masks = program.crc_masks.view(np.int64)
        syndromes = np.concatenate([masks, masks[program.k :]])
        if program.systematic and program.crc_length:
            message_rows = np.concatenate([message_rows, program.frozen_rows * self.blocks])
            syndromes = _through_the_codeword(program, syndromes)
        rows = self.input_rows, frozen_rows, message_rows
        self.plan = n, steps, *rows, syndromes, program.dependence

    def __call__(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        program, weights = self.program, self.table.weights()
        columns = len(program.info_rows) if program.systematic else program.k
        messages, passed = np.empty((len(y), columns), np.int8), np.empty(len(y), bool)
        values = np.ascontiguousarray(frozen.numpy())

        def task(thread: int, buffers: tuple, inputs: np.ndarray, frames: slice) -> bool:
            its_frozen = values if len(values) == 1 else values[frames]
            arrays = inputs, its_frozen, messages[frames], passed[frames]
            return self.decode_into(weights, buffers, arrays)

        self.run(y, task)
        decided = torch.from_numpy(messages)
        if program.systematic:
            decided = _in_codeword(program, decided, frozen)
        return decided, torch.from_numpy(passed)

    def decode_into(self, weights: np.ndarray, buffers: tuple, arrays: tuple) -> bool:
        """On this thread. `arrays` is as for `walk.decode`."""
        nodes = self.table.nodes
        if self.shares and isinstance(nodes, TrellisNodes):  # a node's ends and middle get mixed
            nodes = nodes._replace(sums_ends=False)
        if self.uses_paths:
            arguments = nodes, weights, self.plan, buffers[:-1], arrays
            sizes = self.group, self.list_size, self.first_free, self.crc_paths
            return walk.decode_list(*arguments, *sizes, self.prior, buffers[-1])
        if self.is_int8:
            return walk.decode_int8(self.int8_nodes, self.plan, buffers, arrays)
        return walk.decode(nodes, weights, self.plan, buffers, arrays)

    def buffers(self) -> tuple:
        return *super().buffers(), *self._policy_buffers()

    def _policy_buffers(self) -> tuple:
        if self.is_int8:
            rows = self.n + LONGEST_CRC
            return np.zeros(rows, np.int64), np.empty(rows, np.int64), np.empty(rows, np.int8)
        registers = workspace(2 * self.program.dependence.shape[1] * self.blocks, np.int32)
        if not self.uses_paths:
            return (registers,)
        n, blocks, prior = self.n, self.blocks, self.prior_width
        widest = max(self.width, prior)
        return (
            registers,
            workspace(paths.NUMBER_ROWS * blocks, np.float32),
            workspace((paths.LEVEL_ROWS + n.bit_length()) * blocks, np.int32),
            workspace(blocks + (n * max(blocks, widest) if blocks > 1 else 1), np.float32),
            workspace(n + blocks, np.int8),
            workspace(n * (blocks + 1) * prior, np.float32),
            sharing.tables_for(n, blocks, widest) if self.shares else descent.Apart(blocks),
        )


class NumbaGenie(_Runner):
    """A `Genie`."""

    def __init__(self, program: Program, model: Model, _: torch.device) -> None:
        super().__init__(program, model, Policy())
        self.plan = program.n, program.steps, self.input_rows, program.input_order

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        nodes, weights = self.table.nodes, self.table.weights()
        sent = x.to(BIT).contiguous().numpy()
        totals = np.zeros((torch.get_num_threads(), self.n, 3))

        def task(thread: int, buffers: tuple, inputs: np.ndarray, frames: slice) -> bool:
            arrays = inputs, sent[frames], totals[thread]
            return walk.measure(nodes, weights, self.plan, buffers, arrays, NEGLIGIBLE)

        self.run(y, task)
        return torch.from_numpy(totals.sum(0).T)

    def buffers(self) -> tuple:
        return *super().buffers(), workspace(3 * self.n, np.float32)


executable, genie = NumbaDecoder, NumbaGenie


def _is_bit_by_bit(steps: np.ndarray) -> bool:
    """Whether every node joins all its positions, and every decision is of a single bit."""
    return not steps[steps[:, 0] > ops.KNOWN, 1].any()


def _with_double_steps(steps: np.ndarray) -> np.ndarray:
    rows: list[list[int]] = []
    for row in steps.tolist():
        if row[0] == ops.CHECK and rows and rows[-1][0] in _DOUBLED:
            rows[-1][0] = _DOUBLED[rows[-1][0]]
        else:
            rows.append(row)
    return np.array(rows, np.int32)


def _in_codeword(program: Program, free: Tensor, frozen: Tensor) -> Tensor:
    """A systematic code's message, from the free bits of u."""
    unused = np.setdiff1d(np.arange(program.n), [*program.info_rows, *program.frozen_rows])
    rows = list(map(torch.from_numpy, (program.info_rows, program.frozen_rows, unused)))
    sources = list(zip((free, frozen, free.new_zeros(1, len(unused))), rows, strict=True))
    return transform_frames(sources, [rows[0][: program.k]])[0]


def _through_the_codeword(program: Program, syndromes: np.ndarray) -> np.ndarray:
    """A systematic code's CRC covers bits of x, so every bit of u adds to the syndrome."""
    size, by_row = len(program.info_rows), np.zeros(program.n, np.int64)
    by_row[program.info_rows] = syndromes[:size]
    by_row = transform(torch.from_numpy(by_row).flip(0)).flip(0).numpy()  # the transposed transform
    free, frozen = by_row[program.info_rows], by_row[program.frozen_rows]
    return np.concatenate([free, syndromes[size:], frozen])


def shaped_words(prior: Prior, thresholds: np.ndarray, u: Tensor) -> Tensor:
    """The walk of `policies.Shaper`, from u ``[frames, n]`` to codewords."""
    rows, n = u.contiguous().numpy(), u.shape[1]
    words, table = np.empty_like(rows), prior_table(prior, thresholds)
    plan = n, every_leaf(n), np.arange(n), channel_positions(n, "bit_reversed", u.device).numpy()

    def share(_: int, start: int, stop: int) -> None:
        buffers = workspace(2 * n * prior.width, np.float32), workspace(n, np.int8)
        walk.shape(table, plan, buffers, rows[start:stop], words[start:stop])

    in_threads(share, len(rows), LANES)
    return torch.from_numpy(words)
