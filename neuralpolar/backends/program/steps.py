"""A tree as the flat list of steps that a kernel runs."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from neuralpolar.backends.program import ops
from neuralpolar.backends.program.tree import Node, pruned_tree

_DESCENTS = (ops.CHECK, ops.KEEP_FIRST), (ops.BIT, ops.KEEP_SECOND)


@lru_cache(maxsize=8)
def every_leaf(n: int) -> np.ndarray:
    return flattened(pruned_tree(n, ()), to_leaves=True)


def flattened(tree: Node, skip_below: int = 0, to_leaves: bool = False) -> np.ndarray:
    """The rows that `ops` describes. Frozen nodes before `skip_below` get no embeddings.

    With `to_leaves`, the other frozen nodes are decided bit by bit.
    """

    def is_skipped(node: Node) -> bool:
        return node.start < skip_below and _is_all_frozen(node)

    def steps(node: Node) -> Iterator[tuple[int, ...]]:
        place, half = (node.size.bit_length() - 1, node.start, node.unjoined or 0), node.size // 2
        if is_skipped(node):
            yield ops.KNOWN, *place
        elif node.children or (node.is_frozen and to_leaves and half):
            children = node.children or (Node(node.start, half), Node(node.start + half, half))
            for (step, keep), child in zip(_DESCENTS, children, strict=True):
                if not is_skipped(child):
                    yield step, *place
                    if node.unjoined is not None:
                        yield keep, *place
                yield from steps(child)
            yield ops.COMBINE, *place
        else:
            yield node.special.value if node.special else ops.FROZEN, *place

    return np.array(list(steps(tree)), np.int32)


def _is_all_frozen(node: Node) -> bool:
    """Under a wrapping, such a node may still have children."""
    return all(map(_is_all_frozen, node.children)) if node.children else node.is_frozen
