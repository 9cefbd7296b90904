"""The sweep: the walk for known inputs, one batched call of F and G a depth."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.backends.program.program import Unjoined
from neuralpolar.backends.tensor.walk import halves
from neuralpolar.codes.splitting import keep_unjoined, places_apart
from neuralpolar.codes.transform import reorder
from neuralpolar.models.base import Model, check_values
from neuralpolar.modes import is_traced, repeated

# Logits beyond this add nothing to a sum, and would only make subnormal numbers.
NEGLIGIBLE = 60.0
_FLOATS_IN_THE_CACHE, _FEWEST_FRAMES = 2**18, 16


@dataclass(frozen=True)
class Depth:
    """All nodes of one depth: embeddings ``[nodes, positions, frames, ...]`` and the true bits."""

    embeddings: Tensor
    bits: Tensor


def root_embeddings(
    model: Model, y: Tensor, n: int, order: str = "bit_reversed", wide: bool = False
) -> Tensor:
    """``[n, frames, ...]`` in natural order, where a node pairs its first half with its second.

    Under bit reversal those pairs are neighbours in time, the earlier one on the left.
    """
    step = max(_FEWEST_FRAMES, _FLOATS_IN_THE_CACHE // (n * model.width))
    if not y.is_cpu or is_traced() or len(y) < 2 * step or torch.is_grad_enabled():
        return reorder(model.embed(y, wide)[:, :n].transpose(0, 1), order)
    root = None
    for start in range(0, len(y), step):
        tile = reorder(model.embed(y[start : start + step], wide)[:, :n].transpose(0, 1), order)
        root = tile.new_empty(n, len(y), *tile.shape[2:]) if root is None else root
        root[:, start : start + step] = tile
    assert root is not None
    return root


def sweep(
    model: Model, embeddings: Tensor, bits: Tensor, unjoined: Unjoined | None = None
) -> Iterator[Depth]:
    """Yield every depth below a node with the given bits ``[n, frames]``, the node itself first."""
    depth = Depth(embeddings[None], bits[None])
    yield depth
    while depth.bits.shape[1] > 1:
        apart = places_apart(depth.bits, 1, unjoined(depth.bits.shape[1]) if unjoined else None)
        yield (depth := Depth(*_next_depth(model, apart, depth.embeddings, depth.bits)))


@repeated(free_axes=3)
def _next_depth(
    model: Model, apart: Tensor | None, embeddings: Tensor, bits: Tensor
) -> tuple[Tensor, Tensor]:
    (left, right), (left_bits, right_bits) = halves(embeddings, 1), halves(bits, 1)
    xor = model.sum_of(left_bits, right_bits)
    first = keep_unjoined(model.check_node(left, right), left, 1, apart)
    children = first, keep_unjoined(model.bit_node(left, right, xor), right, 1, apart)
    return torch.stack(children, 1).flatten(0, 1), torch.stack([xor, right_bits], 1).flatten(0, 1)


def sweep_block(
    model: Model,
    x: Tensor,
    y: Tensor,
    order: str = "bit_reversed",
    wide: bool = False,
    unjoined: Unjoined | None = None,
) -> Iterator[Depth]:
    """`sweep` from inputs ``[frames, n]`` and their outputs."""
    embeddings = root_embeddings(model, y, x.shape[1], order, wide)
    return sweep(model, embeddings, reorder(x.T, order), unjoined)


def leaves(depths: Iterator[Depth]) -> Depth:
    return deque(depths, maxlen=1)[0]


def against(logits: Tensor, bits: Tensor) -> Tensor:
    """The logits in favour of the opposite of `bits`."""
    return logits * (1 - 2 * bits)


def leaf_logits_against(model: Model, depths: Iterator[Depth]) -> Tensor:
    """``[n, frames]``: the logit of each u_i being the opposite of what it is."""
    last = leaves(depths)
    return against(model.soft_decision(last.embeddings), last.bits)[:, 0]


def genie_sums(
    model: Model, x: Tensor, y: Tensor, order: str, unjoined: Unjoined | None = None
) -> Tensor:
    """The sums of a `Genie`, from inputs ``[frames, n]`` and their outputs."""
    check_values(model, y)
    return leaf_sums(leaf_logits_against(model, sweep_block(model, x, y, order, False, unjoined)))


def leaf_sums(error_logits: Tensor) -> Tensor:
    """The sums of a `Genie`, from the logits ``[n, frames]`` against the true bits."""
    error_logits = error_logits.clamp(-NEGLIGIBLE, NEGLIGIBLE)
    wrong = (error_logits.sign().sum(1) + error_logits.shape[1]) / 2  # a tie is half an error
    expected = error_logits.abs().neg_().sigmoid_().sum(1)
    return torch.stack([wrong, expected, softplus(error_logits).sum(1)])
