"""The successive walk: depth first, with every path of every frame in one batch."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from neuralpolar.backends.program.program import Node
from neuralpolar.codes.matching import mother_length
from neuralpolar.codes.splitting import keep_unjoined, places_apart
from neuralpolar.codes.transform import transform
from neuralpolar.models.base import Model
from neuralpolar.modes import is_traced, repeated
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
    (first, second), apart = node.children, places_apart(embeddings, 0, node.unjoined)
    if not (upper := policy.known(first)):
        upper = walk(model, policy, first, *_left_child(model, apart, embeddings))
    if not (lower := policy.known(second)):
        (child,) = _right_child(model, apart, embeddings, upper.bits, upper.origin)
        lower = walk(model, policy, second, child)
    return Decision(*_joined(model, upper.bits, upper.origin, lower.bits, lower.origin))


def walk_levels(model: Model, policy: LeafPolicy, trees: list[Node], tables: Tensor) -> Decision:
    """Decode a multilevel code from its demapper's tables ``[positions, frames, entries]``."""
    size, frames, count = tables.shape
    # For each position and path: the entry for the levels so far, less that of the first such.
    entries = (count * torch.arange(frames, device=tables.device)).expand(size, -1)
    words: list[Tensor] = []
    for level, tree in enumerate(trees):
        logits = tables.flatten(1).gather(1, entries + 2**level)
        decided = policy.known(tree) or walk(model, policy, tree, logits)
        entries = follow(entries, decided.origin) + decided.bits.long() * 2**level
        words = [*(follow(word, decided.origin) for word in words), decided.bits]
    unused = [torch.zeros_like(words[0])] * (mother_length(len(trees)) - len(trees))
    return Decision(transform(torch.stack(words + unused)).flatten(0, 1))


@repeated(free_axes=2)
def _left_child(model: Model, apart: Tensor | None, embeddings: Tensor) -> tuple[Tensor]:
    left, right = halves(embeddings)
    made = in_tiles(model.check_node, left.shape[0] * left.shape[1] * model.width, left, right)
    return (keep_unjoined(made, left, 0, apart),)


@repeated(free_axes=2)
def _right_child(
    model: Model, apart: Tensor | None, embeddings: Tensor, bits: Tensor, origin: Tensor | None
) -> tuple[Tensor]:
    left, right = halves(follow(embeddings, origin))
    made = in_tiles(model.bit_node, bits.numel() * model.width, left, right, bits)
    return (keep_unjoined(made, right, 0, apart),)


@repeated(free_axes=2)
def _joined(
    model: Model, upper: Tensor, earlier: Tensor | None, lower: Tensor, later: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    return torch.cat([model.left_of(follow(upper, later), lower), lower]), chain(earlier, later)


def halves(values: Tensor, axis: int = 0) -> tuple[Tensor, ...]:
    """The exporter fails on the chunks of an axis whose size is free."""
    return values.unflatten(axis, (2, -1)).unbind(axis) if is_traced() else values.chunk(2, axis)


def follow(values: Tensor, origin: Tensor | None) -> Tensor:
    """Give each surviving path the values ``[positions, paths, ...]`` of its origin."""
    return values if origin is None else values.index_select(1, origin)


def chain(earlier: Tensor | None, later: Tensor | None) -> Tensor | None:
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return earlier.index_select(0, later)
