"""The successive walk: depth first, with every path of every frame in one batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from neuralpolar.codes.splitting import keep_unjoined
from neuralpolar.models.base import Model
from neuralpolar.program.tree import Node
from neuralpolar.tensors import in_tiles


@dataclass(frozen=True)
class Decision:
    """What a subtree decided.

    Attributes:
        bits: The subtree's codeword on each surviving path, ``[positions, paths]``.
        origin: For each surviving path, the path that it continues. None if they are unchanged.
    """

    bits: Tensor
    origin: Tensor | None = None


class LeafPolicy(Protocol):
    """What happens at the ends of the pruned tree."""

    def known(self, node: Node) -> Decision | None:
        """The node's decision, if it needs no embeddings."""

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        """Decide a node without children."""


def walk(model: Model, policy: LeafPolicy, node: Node, embeddings: Tensor) -> Decision:
    """Decode a subtree from its embeddings ``[positions, paths, ...]``.

    A fork only records where each path came from. A node follows those indices once, when it next
    needs its own embeddings, so lists cost O(L N log N) in copies as they do in arithmetic.
    """
    if node.children is None:
        return policy.decide(node, embeddings)
    first, second = node.children

    def descend(child: Node, function: Callable[..., Tensor], own: int, *parts: Tensor) -> Decision:
        made = in_tiles(function, child.size * parts[0].shape[1] * model.width, *parts)
        return walk(model, policy, child, keep_unjoined(made, parts[own], 0, node.unjoined))

    upper = policy.known(first) or descend(first, model.check_node, 0, *embeddings.chunk(2))
    lower = policy.known(second) or descend(
        second, model.bit_node, 1, *follow(embeddings, upper.origin).chunk(2), upper.bits
    )
    left = model.left_of(follow(upper.bits, lower.origin), lower.bits)
    return Decision(torch.cat([left, lower.bits]), chain(upper.origin, lower.origin))


def follow(values: Tensor, origin: Tensor | None) -> Tensor:
    """Give each surviving path the values ``[positions, paths, ...]`` of its origin."""
    return values if origin is None else values.index_select(1, origin)


def chain(earlier: Tensor | None, later: Tensor | None) -> Tensor | None:
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return earlier.index_select(0, later)
