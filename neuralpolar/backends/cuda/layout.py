"""Which kernel walks a program, and how its paths are spread over threads and memory."""

from dataclasses import dataclass

import torch

from neuralpolar.backends.cuda.card import OLDEST_FOR_NETWORKS, WARPS
from neuralpolar.backends.cuda.compiler import Variant
from neuralpolar.backends.cuda.tables import rounded_up
from neuralpolar.backends.interface import Policy, UnsupportedError
from neuralpolar.backends.kernels import STEPS_IN_A_LOGIT
from neuralpolar.backends.program import ops
from neuralpolar.backends.program.program import Node, Program
from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.models import llr, trellis
from neuralpolar.models.nodes import EPSILON, NetworkNodes, NodeSpec

MOST_PATHS, LONGEST, MOST_STATES, MOST_FEATURES, MOST_UNITS = 256, 2**16, 16, 64, 256
# A thread's share of the shared memory for small nodes, with which 20 warps fit on a processor.
# That has 228 kB on the cards that get 256 bytes, 64 kB on sm_75, and otherwise 100 kB or more.
_NEAR_BYTES, _MOST_NEAR_BYTES = {75: 64, 90: 256, 100: 256, 103: 256}, 2**15
# A team takes fewer frames rather than more embeddings than this.
_TEAM_BYTES = 2**21
_OPERATIONS = ("CHECK", "BIT", "COMBINE", "KNOWN", "FROZEN", "FREE", "REPETITION", "PARITY")
_ARITHMETIC: dict[str, int | float | str] = {
    **{name: getattr(ops, name) for name in _OPERATIONS},
    "CERTAIN": llr.CERTAIN,
    "FAINTEST": llr.FAINTEST,
    "SUREST_ROUNDED": llr.SUREST_ROUNDED,
    "STEPS_IN_A_LOGIT": STEPS_IN_A_LOGIT,
    "FLOOR": trellis.FLOOR[torch.float32],
    "IMPOSSIBLE": IMPOSSIBLE,
    "EPSILON": EPSILON,
}


@dataclass(frozen=True)
class Layout:
    """A kernel, of whose blocks each has `teams` teams.

    Attributes:
        frames: Those that a team walks at once.
        workspace: The bytes of global memory that it needs. sc.cu needs none.
    """

    variant: Variant
    teams: int
    frames: int = 1
    workspace: int = 0


@dataclass(frozen=True)
class _Nodes:
    """One kind of node in walk.cu.

    Attributes:
        name: Its type, where NEAR stands for the bytes of shared memory that it may take.
        item_bytes: The size of an embedding, in each of the stores that hold it.
        slots: The paths that a team should have. More of them share the cost of each step, and
            fewer keep longer nodes in shared memory.
        lanes: The threads that share an embedding.
        near: The most shared memory for a thread. With less, more warps fit on a processor.
    """

    name: str
    item_bytes: tuple[int, ...]
    slots: int
    lanes: int = 1
    near: int = 256


def layout_for(
    program: Program, spec: NodeSpec, policy: Policy, architecture: int, is_genie: bool = False
) -> Layout:
    _check_job(program, spec, policy)
    n, size = program.n, policy.list_size
    constants = _ARITHMETIC | code_constants(program) | {"IS_REVERSED": program.order != "natural"}
    is_plain = size == 1 and not is_genie and not len(program.dependence) and 32 <= n <= 1024
    if is_plain and spec.rule:
        constants |= {"THREADS": 32, "TEAMS": WARPS, "K": program.k, "RULE": spec.rule}
        constants["TREE"] = f'"{_by_number(program.tree)}"'
        return Layout(Variant("sc.cu", "decode", 32 * WARPS, constants), WARPS)

    nodes = _nodes(spec, n, group := 1 << (size - 1).bit_length(), architecture)
    fitting = 1 << max(0, (_TEAM_BYTES // (n * sum(nodes.item_bytes))).bit_length() - 1)
    slots = max(group, min(nodes.slots, fitting))
    threads = min(max(32, slots * nodes.lanes), 256)
    teams, columns = WARPS if threads == 32 else 1, slots + slots // group
    stores = [n * columns * each for each in nodes.item_bytes] + [4 * -(-n // 32) * columns]
    workspace = sum(rounded_up(store, 128) for store in stores)
    matching, near = spec.matching, min(nodes.near, _NEAR_BYTES.get(architecture, 128))
    constants |= {
        "NODES": nodes.name,
        "NEAR": min(near * threads, _MOST_NEAR_BYTES),
        "TOP": n.bit_length() - 1,
        "LIST": size,
        "CRC_PATHS": policy.crc_paths or size,
        "GROUP": group,
        "SLOTS": slots,
        "THREADS": threads,
        "TEAMS": teams,
        "WORKSPACE": workspace,
        "IS_GENIE": is_genie,
        "NORMALISES": spec.normalises,
        "IS_MATCHED": matching is not None,
        "ABSENT_LOGIT": -llr.CERTAIN if matching and matching.is_shortened else 0.0,
    }
    variant = Variant("walk.cu", "decode", threads * teams, constants)
    return Layout(variant, teams, slots // group, workspace)


def code_constants(program: Program) -> dict[str, int | float | str]:
    return {
        "N": program.n,
        "CRC": program.crc_length,
        "IS_SYSTEMATIC": program.systematic,
        "IS_DEPENDENT": len(program.dependence) > 0,
        "REGISTER_WORDS": program.dependence.shape[1],
    }


def tiles_for(inputs: int, hidden: int, pieces: int = 1) -> int:
    """Two tiles of rows share each weight that is read, if the registers can hold both."""
    return 2 if max(inputs, hidden) * pieces <= 64 else 1


def _check_job(program: Program, spec: NodeSpec, policy: Policy) -> None:
    kinds, levels = program.steps[:, 0], program.steps[:, 1]
    has_special_nodes = levels[kinds > ops.KNOWN].any()
    lacks = {
        "shaped codes": policy.shaping is not None,
        "multilevel codes": program.depth > 1,
        "sparse generators": (kinds >= ops.KEEP_FIRST).any(),
        f"lists of more than {MOST_PATHS}": policy.list_size > MOST_PATHS,
        f"codes longer than {LONGEST}": program.n > LONGEST,
        "lists in 8-bit min-sum": spec.rule == "minsum8" and policy.list_size > 1,
        "special nodes but those of logits": has_special_nodes and not spec.rule,
    }
    for what, applies in lacks.items():
        if applies:
            raise UnsupportedError(f"the CUDA kernels take no {what}")


def _nodes(spec: NodeSpec, n: int, paths: int, architecture: int, budget: str = "NEAR") -> _Nodes:
    """`budget` is C++ for the bytes of shared memory. The slots are the fastest on an H100."""
    if isinstance(spec, NetworkNodes):
        return _network_nodes(spec, n, paths, architecture)
    if spec.rule:
        slots = min(max(2, 2**8 >> n.bit_length() // 2), 32)
        shared = 128 if max(slots, paths) < 32 else 256
        return _Nodes(f"LogitNodes<{spec.rule}, {budget}>", (4,), slots, near=shared)
    if spec.states > MOST_STATES:
        raise UnsupportedError(f"the CUDA kernels take no more than {MOST_STATES} states")
    side = max(2, 1 << (spec.states - 1).bit_length())
    lanes, slots = 1 if side == 2 else side, max(1, 16 // side**2)
    name = f"TrellisNodes<{spec.states}, {side}, {lanes}, {budget}>"
    return _Nodes(name, (8 * side**2,), slots, lanes)


def _network_nodes(spec: NetworkNodes, n: int, paths: int, architecture: int) -> _Nodes:
    if architecture < OLDEST_FOR_NETWORKS:
        raise UnsupportedError(f"this GPU is sm_{architecture}; nsc needs sm_{OLDEST_FOR_NETWORKS}")
    if spec.features > MOST_FEATURES or spec.check.hidden > MOST_UNITS:
        raise UnsupportedError(
            f"the CUDA kernels take an embedding of up to {MOST_FEATURES}, and {MOST_UNITS} units"
        )
    carried = _Nodes("NothingCarried", (), 1)
    if spec.carried:  # the weights take the shared memory
        carried = _nodes(spec.carried, n, paths, architecture, budget="0")
    width, hidden = rounded_up(spec.features), rounded_up(spec.check.hidden)
    slots = min(8 * paths, 32)
    tiles = tiles_for(2 * width, hidden) if slots >= 16 else 1
    sizes = spec.features, width, hidden, spec.layers, tiles
    name = f"NetworkNodes<{', '.join(map(str, sizes))}, {carried.name}>"
    return _Nodes(name, (2 * width, *carried.item_bytes), slots, carried.lanes)


def _by_number(tree: Node) -> str:
    """The operation of each node as a digit. Node i has the children 2i and 2i + 1."""
    digits = [ops.CHECK] * (2 * tree.size)

    def enter(node: Node, number: int) -> None:
        for side, child in enumerate(node.children or ()):
            enter(child, 2 * number + side)
        if not node.children:
            digits[number] = node.special.value if node.special else ops.FROZEN

    enter(tree, 1)
    return "".join(map(str, digits))
