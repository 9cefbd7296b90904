"""Decoding trees as the flat programs that the kernels run."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.decoding.schedule import Node, build_tree
from neuralpolar.kernels import LANES
from neuralpolar.kernels.walks import program
from neuralpolar.models.base import Shortcut

_STEPS = {
    Shortcut.FREE: program.FREE,
    Shortcut.REPETITION: program.REPETITION,
    Shortcut.PARITY: program.PARITY,
    None: program.FROZEN,
}
_DESCENTS = (program.CHECK, program.KEEP_FIRST), (program.BIT, program.KEEP_SECOND)
_DOUBLED = {program.CHECK: program.CHECK_TWICE, program.BIT: program.BIT_AND_CHECK}
# Sixteen lanes of a long code with a large trellis would take more floats than this. The tensor
# path can hold a single frame.
_MOST_FLOATS = 2**27


def fits(n: int, width: int) -> bool:
    return 2 * n * width * LANES <= _MOST_FLOATS


@lru_cache(maxsize=8)
def every_leaf(n: int, wrapping: Wrapping | None = None) -> np.ndarray:
    return flat_program(
        build_tree(PolarCode(n, [], wrapping=wrapping), frozenset()), to_leaves=True
    )


def flat_program(tree: Node, skip_below: int = 0, to_leaves: bool = False) -> np.ndarray:
    return np.array(list(_flatten(tree, skip_below, to_leaves)), np.int32)


def is_bit_by_bit(steps: np.ndarray) -> bool:
    """Whether every node joins all its positions, and every decision is of a single bit."""
    return not steps[steps[:, 0] > program.KNOWN, 1].any()


def with_double_steps(steps: np.ndarray) -> np.ndarray:
    found: list[list[int]] = []
    for row in steps.tolist():
        if row[0] == program.CHECK and found and found[-1][0] in _DOUBLED:
            found[-1][0] = _DOUBLED[found[-1][0]]
        else:
            found.append(row)
    return np.array(found, np.int32)


def _is_all_frozen(node: Node) -> bool:
    """Under a wrapping, such a node may still have children."""
    return all(map(_is_all_frozen, node.children)) if node.children else node.is_frozen


def _flatten(node: Node, skip_below: int, to_leaves: bool) -> Iterator[tuple[int, ...]]:
    """The program for a subtree. Frozen nodes before `skip_below` get no embeddings.

    With `to_leaves`, the other frozen nodes are decided bit by bit.
    """

    def is_skipped(child: Node) -> bool:
        return child.start < skip_below and _is_all_frozen(child)

    place, half = (node.size.bit_length() - 1, node.start, node.unjoined or 0), node.size // 2
    if is_skipped(node):
        yield program.KNOWN, *place
    elif node.children or (node.is_frozen and to_leaves and half):
        children = node.children or (Node(node.start, half), Node(node.start + half, half))
        for (step, keep), child in zip(_DESCENTS, children, strict=True):
            if not is_skipped(child):
                yield step, *place
                if node.unjoined is not None:
                    yield keep, *place
            yield from _flatten(child, skip_below, to_leaves)
        yield program.COMBINE, *place
    else:
        yield _STEPS[node.shortcut], *place
