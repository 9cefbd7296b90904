"""Which kernel decodes a program, with its plan and its workspace."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from neuralpolar.backends.interface import Policy
from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.nodes.dispatch import Nodes
from neuralpolar.backends.kernels.nodes.llr import LLRNodes
from neuralpolar.backends.kernels.nodes.matrices import MatrixNodes
from neuralpolar.backends.kernels.nodes.network import NetworkNodes
from neuralpolar.backends.kernels.nodes.trellis import TrellisNodes
from neuralpolar.backends.kernels.vectors.memory import workspace
from neuralpolar.backends.kernels.walks import across, decoders, descent, paths, sharing
from neuralpolar.backends.kernels.walks.decoders import Plan
from neuralpolar.backends.kernels.walks.dependence import LONGEST_CRC
from neuralpolar.backends.numba.node_tables import NodeTable, prior_table
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.program import Program, SpecialNode
from neuralpolar.codes.transform import channel_positions
from neuralpolar.devices import CPU

_LIST_FOR_SHARING = 4
_DOUBLED = {ops.CHECK: ops.CHECK_TWICE, ops.BIT: ops.BIT_AND_CHECK}
# A larger workspace is given back after each call.
_KEPT_BYTES = 2**25


@dataclass(frozen=True)
class Call:
    """A kernel of `decoders`, and what it takes beside the arrays and the weights.

    Attributes:
        buffers: Makes a workspace, whose first array is its largest.
        frames: Those that it decodes side by side.
        takes_int8: Whether it also takes outputs of that type as they are.
    """

    kernel: Any
    buffers: Callable[[], tuple]
    arguments: tuple
    frames: int = LANES
    takes_int8: bool = False
    _of_thread: threading.local = field(default_factory=threading.local)

    def run(self, arrays: tuple, weights: np.ndarray) -> bool:
        kept = vars(self._of_thread)
        buffers = kept.get("buffers") or self.buffers()
        if buffers[0].nbytes <= _KEPT_BYTES:
            kept["buffers"] = buffers
        return self.kernel(arrays, buffers, weights, *self.arguments)


def batch_call(program: Program, table: NodeTable, policy: Policy) -> Call:
    nodes = table.nodes
    if policy.list_size > 1 or policy.shaping:
        return list_call(program, table, policy)
    if isinstance(nodes, LLRNodes) and not nodes.exact and _is_plain(program):
        return _min_sum_call(program, nodes, table)
    arguments: tuple = nodes, plan_of(program, nodes.width), None
    if is_alone := takes_frames_alone(nodes):
        nodes = MatrixNodes(nodes.width // LANES, *nodes[1:-1])
        table, arguments = replace(table, nodes=nodes), (nodes, plan_of(program, 1), True)
    buffers = partial(walk_buffers, program, table, 1)
    return Call(decoders.decode, buffers, arguments, 1 if is_alone else LANES)


def single_call(program: Program, table: NodeTable, policy: Policy) -> Call | None:
    """The kernel that spreads one frame across the lanes, if it can do this job."""
    is_greedy = policy.list_size == 1 and not policy.shaping
    if not (is_greedy and _is_plain(program)) or takes_frames_alone(table.nodes):
        return None
    nodes, size, plan = _whole_ends(table.nodes), program.n // LANES, plan_of(program, 1)
    order, lanes = _positions(size, program.order), _positions(LANES, "bit_reversed")
    frozen_rows, message_rows = (
        rows - rows % LANES + lanes[rows % LANES] for rows in (plan.frozen_rows, plan.message_rows)
    )
    rows = input_rows(order[: 0 if program.order == "natural" else size], nodes.width)
    plan = plan._replace(input_rows=rows, frozen_rows=frozen_rows, message_rows=message_rows)

    def buffers() -> tuple:
        items = workspace((2 * size + across.SPARE_ITEMS) * nodes.width, np.float32)
        return items, workspace(size + LONGEST_CRC, np.int8), workspace(table.scratch, np.float32)

    return Call(decoders.decode_across, buffers, (nodes, plan), 1)


def list_call(program: Program, table: NodeTable, policy: Policy, longest: int = 0) -> Call:
    """With the `longest` of several lists, all of those share one compiled kernel."""
    n, size, shaping = program.n, policy.list_size, policy.shaping
    blocks = -(-size // LANES)
    group = min(1 << (size - 1).bit_length(), blocks * LANES)  # a power of two, or whole vectors
    prior = prior_table(shaping.prior, shaping.thresholds) if shaping else None
    prior_width, steps = prior[0].width if prior else 0, program.steps
    is_bit_by_bit = not steps[steps[:, 0] > ops.KNOWN, 1].any()
    shares = n >= LANES and is_bit_by_bit and _repays_sharing(table.nodes, longest or size)
    nodes = _whole_ends(table.nodes) if shares else table.nodes
    widest = max(table.nodes.width, prior_width)

    def buffers() -> tuple:
        return (
            *walk_buffers(program, table, blocks),
            workspace(paths.NUMBER_ROWS * blocks, np.float32),
            workspace((paths.LEVEL_ROWS + n.bit_length()) * blocks, np.int32),
            workspace(blocks + (n * max(blocks, widest) if blocks > 1 else 1), np.float32),
            workspace(n + blocks, np.int8),
            workspace(n * (blocks + 1) * prior_width, np.float32),
            sharing.tables_for(n, blocks, widest) if shares else descent.Apart(blocks),
        )

    sizes = group, size, int(program.info_rows.min(initial=n)), policy.crc_paths or size
    arguments = nodes, plan_of(program, nodes.width, blocks), sizes, prior
    return Call(decoders.decode_list, buffers, arguments, max(1, LANES // group))


def _min_sum_call(program: Program, nodes: LLRNodes, table: NodeTable) -> Call:
    n, dtype = program.n, np.dtype(np.int8 if nodes.is_rounded else np.float32)
    steps: list[list[int]] = []
    for row in replace(program, special=program.special | {SpecialNode.REPETITION}).steps.tolist():
        if row[0] == ops.CHECK and steps and steps[-1][0] in _DOUBLED:
            steps[-1][0] = _DOUBLED[steps[-1][0]]
        else:
            steps.append(row)
    while steps[-1][0] == ops.COMBINE and not program.systematic:  # the kernel keeps u as it goes
        steps.pop()

    def buffers() -> tuple:
        items, rows = workspace(8 * n // dtype.itemsize, dtype.type), n + LONGEST_CRC
        return items, workspace(rows, np.int8), workspace(3 * rows // LANES + 8, np.int64)

    plan = plan_of(program, 1)._replace(steps=np.array(steps, np.int32))
    takes_int8 = table.reads_outputs and (table.int8_unit < 1 or not nodes.is_rounded)
    return Call(decoders.decode_min_sum, buffers, (nodes, plan), 64 // dtype.itemsize, takes_int8)


def plan_of(program: Program, width: int, blocks: int = 1) -> Plan:
    rows = input_rows(program.input_order, width)
    mask_rows = program.n + np.arange(program.crc_length)
    if program.depth > 1:
        positions = _positions(size := program.level_size, program.order)
        rows = (positions[:, None] + size * np.arange(2**program.depth)).ravel()
    frozen, free = (np.r_[r, mask_rows] * blocks for r in (program.frozen_rows, program.info_rows))
    masks = program.crc_masks.view(np.int64)
    checks = np.r_[masks, masks[program.k :]], program.dependence, program.systematic
    return Plan(program.n, program.steps, rows, frozen, free, *checks)


def input_rows(positions: np.ndarray, width: int) -> np.ndarray:
    return (positions[:, None] * width + np.arange(width)).ravel()


def walk_buffers(program: Program, table: NodeTable, blocks: int) -> tuple:
    """For the embeddings, the bits with the longest CRC's mask, the nodes, and the registers."""
    return (
        workspace(program.root_size * table.nodes.width * (blocks + 1), np.float32),
        workspace((program.n + LONGEST_CRC + len(program.dependence)) * blocks, np.int8),
        workspace(table.scratch, np.float32),
        workspace(2 * program.dependence.shape[1] * blocks, np.int32),
    )


def takes_frames_alone(nodes: Nodes) -> bool:
    """Whether SC has `MatrixNodes` for them."""
    return isinstance(nodes, TrellisNodes) and nodes.states % LANES == 0


def _positions(n: int, order: str) -> np.ndarray:
    return channel_positions(n, order, CPU).numpy()


def _is_plain(program: Program) -> bool:
    """Whether it is one tree of 64 bits or more, with no dependent bits and no split column."""
    is_whole = program.steps[:, 0].max() < ops.KEEP_FIRST and program.unjoined is None
    return program.n >= 64 and is_whole and not len(program.dependence)


def _whole_ends(nodes: Nodes) -> Nodes:
    """For the walks in which the sections at a node's ends share vectors with others."""
    return nodes._replace(sums_ends=False) if isinstance(nodes, TrellisNodes) else nodes


def _repays_sharing(nodes: Nodes, list_size: int) -> bool:
    """Whether F and G cost more than finding the paths that would get the same from them."""
    is_wide = nodes.width > LANES and nodes.width * list_size >= 2 * LANES**2
    return list_size >= _LIST_FOR_SHARING and (isinstance(nodes, NetworkNodes) or is_wide)
