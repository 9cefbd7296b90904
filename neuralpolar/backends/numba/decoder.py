"""Running the walk on the compiled kernels: their plans, their memory and their threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.numba.node_tables import NodeTable, node_table, prior_table
from neuralpolar.checks import InputError
from neuralpolar.codes.crc import remainders
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.transform import channel_positions, transform
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.devices import CPU, using_threads
from neuralpolar.kernels import LANES
from neuralpolar.kernels.jit import is_ready
from neuralpolar.kernels.nodes import octets
from neuralpolar.kernels.nodes.llr import LLRNodes
from neuralpolar.kernels.nodes.trellis import TrellisNodes
from neuralpolar.kernels.threads import in_threads
from neuralpolar.kernels.vectors.memory import workspace
from neuralpolar.kernels.walks import descent, paths, sharing, walk
from neuralpolar.models.base import Model, check_values
from neuralpolar.models.nsc import NSC
from neuralpolar.program import ops
from neuralpolar.program.steps import every_leaf, flattened
from neuralpolar.program.tree import SpecialNode, pruned_tree, whole_tree
from neuralpolar.tensors import BIT, with_kernels

_FLOATS_IN_A_CHUNK = 2**22
# The lanes times embedding floats that repay starting a thread.
_WORK_FOR_A_THREAD = 2**18
# The positions that a network decodes on the tensor path in less time than compiling takes.
_SHORT_JOB = 2**20
_LIST_FOR_SHARING = 4
_LONGEST_CRC = 64
# Sixteen lanes of a long code with a large trellis would take more floats than this. The tensor
# path can hold a single frame.
_MOST_FLOATS = 2**27
_DOUBLED = {ops.CHECK: ops.CHECK_TWICE, ops.BIT: ops.BIT_AND_CHECK}


def fits(n: int, width: int) -> bool:
    return 2 * n * width * LANES <= _MOST_FLOATS


def kernel_table(model: Model, n: int, list_size: int = 1) -> NodeTable | None:
    """The model's table, if the kernels should run it."""
    table, prior = node_table(model), 2 * model.process.states**2 if model.process else 0
    return table if table and (list_size >= LANES or fits(n, table.nodes.width + prior)) else None


def _repays_sharing(model: Model, width: int, list_size: int) -> bool:
    """Whether F and G cost more than finding the paths that would get the same from them."""
    is_wide = width > LANES and width * list_size >= 2 * LANES**2
    return list_size >= _LIST_FOR_SHARING and (isinstance(model, NSC) or is_wide)


class _Runner:
    """A program, and the rows of the kernel's workspace that each input and output belongs to."""

    def __init__(self, model: Model, width: int, n: int, order: str, list_size: int) -> None:
        self.model, self.n, self.width, self.in_octets = model, n, width, False
        # A frame takes a power of two of lanes, or whole vectors.
        self.blocks = -(-list_size // LANES)
        self.group = min(1 << (list_size - 1).bit_length(), self.blocks * LANES)
        self.positions = channel_positions(n, order, CPU).numpy()
        self.input_rows = (self.positions[:, None] * width + np.arange(width)).ravel()

    def run(
        self, table: NodeTable, y: Tensor, task: Callable[[int, Any, np.ndarray, slice], bool]
    ) -> None:
        """Call ``task(thread, room, inputs, frames)`` for all of `y`, a bounded chunk at a time."""
        n, threads, together = self.n, torch.get_num_threads(), max(1, LANES // self.group)
        together *= self.blocks if self.in_octets else 1
        unit = together * max(1, _WORK_FOR_A_THREAD // (n * self.model.width * LANES * self.blocks))
        chunk = (
            unit * threads * max(1, _FLOATS_IN_A_CHUNK // (n * self.model.width * unit * threads))
        )
        if table.inputs is Tensor.float and y.dtype == torch.float32 and y.is_contiguous():
            chunk = max(chunk, len(y))  # nothing is copied
        rooms: dict[int, tuple[Any, ...]] = {}

        def share(thread: int, start: int, stop: int) -> bool:
            if thread not in rooms:
                rooms[thread] = self.room(table)
            return task(thread, rooms[thread], inputs[start:stop], slice(done + start, done + stop))

        for done in range(0, len(y), chunk):
            outputs = y if len(y) <= chunk else y[done : done + chunk]
            if self.model.alphabet_size is not None:
                check_values(self.model, outputs)
            with with_kernels():
                inputs = table.inputs(outputs).numpy(force=True)[:, :n]
            inputs = np.ascontiguousarray(inputs, np.float32).reshape(len(inputs), n * self.width)
            if not all(in_threads(share, len(inputs), unit)):
                check_values(self.model, outputs)
                raise InputError("the model gives NaN on these outputs")

    def room(self, table: NodeTable) -> tuple[Any, ...]:
        """For the embeddings, the bits with the longest CRC's mask, and the nodes' own use."""
        n, blocks = self.n, self.blocks
        if self.in_octets:
            return workspace((2 * n + _LONGEST_CRC) * blocks, np.int8), np.empty(n, np.int64)
        items = workspace(n * (blocks + 1) * self.width, np.float32)
        bits = workspace((n + _LONGEST_CRC) * blocks, np.int8)
        return items, bits, workspace(table.scratch, np.float32)


class CompiledDecoder(_Runner):
    """The kernels' plan for one code, model and list size."""

    def __init__(self, code: PolarCode, model: Model, list_size: int, width: int) -> None:
        super().__init__(model, width, n := code.mother_length, code.order, list_size)
        self.code, self.list_size, self.is_used = code, list_size, False
        self.prior, self.first_free = None, code.info_set[0] if code.info_set else n
        self.uses_paths = list_size > 1 or isinstance(code, ShapedCode)
        placement, shortcuts = code.placement(CPU), model.shortcuts(list_size)
        is_plain = not self.uses_paths and not placement.dependence and n >= LANES
        if is_plain and getattr(model, "is_rounded", False):
            self.in_octets, self.blocks = True, octets.BLOCKS
            shortcuts |= {SpecialNode.REPETITION}
        if isinstance(code, ShapedCode):
            self.prior = prior_table(code.prior, code.thresholds)
            steps = flattened(whole_tree(n, code.info_set))
        else:
            # Frozen bits tell paths apart once there are several.
            skip_below = self.first_free if list_size > 1 else n
            steps = flattened(
                pruned_tree(n, code.info_set, shortcuts, code.wrapping and code.wrapping.unjoined),
                skip_below,
                model.has_memory,
            )
        if self.in_octets:  # it keeps u as it goes, so nothing needs the last codewords
            steps = steps[: np.flatnonzero(steps[:, 0] != ops.COMBINE)[-1] + 1]
            steps = _with_double_steps(steps)
        self.prior_width = self.prior[0].width if self.prior else 0
        self.shares = (
            n >= LANES and _repays_sharing(model, width, list_size) and _is_bit_by_bit(steps)
        )

        mask_rows = n + np.arange(len(code.info_set) - code.k)
        frozen_rows = np.concatenate([placement.frozen_set.numpy(), mask_rows]) * self.blocks
        message_rows = np.concatenate([placement.info_set.numpy(), mask_rows]) * self.blocks
        # What each of those rows adds to the syndrome: the message, its CRC and the CRC's mask.
        own = [1 << power for power in reversed(range(len(mask_rows)))]
        added = [*remainders(code.crc, code.k), *own, *own] if code.crc else []
        syndromes = np.array(added, np.uint64).view(np.int64)
        if code.systematic and code.crc:
            message_rows = np.concatenate([message_rows, frozen_rows[: len(placement.frozen_set)]])
            syndromes = _through_the_codeword(code, syndromes)
        table = placement.dependence.table if placement.dependence else np.empty((0, 2), np.int32)
        self.plan = n, steps, self.input_rows, frozen_rows, message_rows, syndromes, table

    def is_worthwhile(self, table: NodeTable, y: Tensor, frozen: Tensor) -> bool:
        """False for a network's first batch, if the tensor path would finish before the compiler.

        Other models always wait: their exact ties would make results depend on the cache.
        """
        was_used, self.is_used = self.is_used, True
        if was_used or not table.weights.size or len(y) * self.n * self.list_size > _SHORT_JOB:
            return True
        with using_threads(1):  # another thread would go on compiling
            return is_ready(lambda: self(table, y[:1], frozen[:1]))

    def __call__(self, table: NodeTable, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        """The messages, and whether each passes its CRC. `frozen` has a row a frame, or one row."""
        code = self.code
        columns = len(code.info_set) if code.systematic else code.k
        messages, passed = np.empty((len(y), columns), np.int8), np.empty(len(y), bool)
        values = np.ascontiguousarray(frozen.numpy())

        def task(thread: int, room: Any, inputs: np.ndarray, frames: slice) -> bool:
            own = values if len(values) == 1 else values[frames]
            return self.decode_into(table, room, (inputs, own, messages[frames], passed[frames]))

        self.run(table, y, task)
        found = torch.from_numpy(messages)
        if code.systematic:
            found = code.placement(CPU).in_codeword(found, frozen)[:, : code.k].contiguous()
        return found, torch.from_numpy(passed)

    def decode_into(self, table: NodeTable, room: Any, arrays: Any) -> bool:
        """On this thread. `arrays` is as for `walk.decode`."""
        nodes = table.nodes
        if self.shares and isinstance(nodes, TrellisNodes):  # a node's ends and middle get mixed
            nodes = nodes._replace(sums_ends=False)
        if self.uses_paths:
            arguments = nodes, table.weights, self.plan, room[:-1], arrays
            sizes = self.group, self.list_size, self.first_free
            return walk.decode_list(*arguments, *sizes, self.prior, room[-1])
        if isinstance(nodes, LLRNodes) and self.in_octets:
            bytewise = octets.OctetNodes(octets.BLOCKS, nodes.gain, nodes.certain)
            return walk.decode_octets(bytewise, self.plan, room, arrays)
        return walk.decode(nodes, table.weights, self.plan, room, arrays)

    def room(self, table: NodeTable) -> tuple[Any, ...]:
        return *super().room(table), *self._room()

    def _room(self) -> tuple[Any, ...]:
        if self.in_octets:
            rows = self.n + _LONGEST_CRC
            return np.zeros(rows, np.int64), np.empty(rows, np.int64), np.empty(rows, np.int8)
        registers = workspace(self.blocks, np.int32)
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


class CompiledGenie(_Runner):
    """The walk with every bit known, which measures the bit channels."""

    def __init__(
        self,
        model: Model,
        table: NodeTable,
        n: int,
        order: str,
        limit: float,
        wrapping: Wrapping | None = None,
    ) -> None:
        super().__init__(model, table.nodes.width, n, order, 1)
        self.table, self.limit = table, limit
        self.plan = (
            n,
            every_leaf(n, wrapping and wrapping.unjoined),
            self.input_rows,
            self.positions,
        )

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """As `sweep.genie_sums`."""
        table, sent = self.table, x.to(BIT).contiguous().numpy()
        totals = np.zeros((torch.get_num_threads(), self.n, 3))

        def task(thread: int, room: Any, inputs: np.ndarray, frames: slice) -> bool:
            arrays = inputs, sent[frames], totals[thread]
            return walk.measure(table.nodes, table.weights, self.plan, room, arrays, self.limit)

        self.run(table, y, task)
        return torch.from_numpy(totals.sum(0).T)

    def room(self, table: NodeTable) -> tuple[Any, ...]:
        return *super().room(table), workspace(3 * self.n, np.float32)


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


def _through_the_codeword(code: PolarCode, syndromes: np.ndarray) -> np.ndarray:
    """A systematic code's CRC covers bits of x, so every bit of u adds to the syndrome."""
    placement, size = code.placement(CPU), len(code.info_set)
    by_index = torch.zeros(code.mother_length, dtype=torch.long)
    by_index[placement.info_set] = torch.from_numpy(syndromes[:size])
    by_index = transform(by_index.flip(0)).flip(0)  # the transposed transform
    free, frozen = by_index[placement.info_set].numpy(), by_index[placement.frozen_set].numpy()
    return np.concatenate([free, syndromes[size:], frozen])
