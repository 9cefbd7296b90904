"""Training losses, in bits per decision."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from neuralpolar.backends.numba.sweep import every_depth
from neuralpolar.backends.tensor.sweep import sweep_block
from neuralpolar.channels.sources import Samples
from neuralpolar.checks import InputError, block_length
from neuralpolar.codes.transform import reorder
from neuralpolar.decoding.posteriors import checked_pairs
from neuralpolar.devices import widest
from neuralpolar.evaluation.information_rate import cross_entropy
from neuralpolar.models.base import Model, with_parts
from neuralpolar.models.learned import learned_prior
from neuralpolar.models.mine import MINE
from neuralpolar.models.nsc import NSC, FlatSections
from neuralpolar.models.trellis import TrellisModel, backward_algorithm, forward_algorithm
from neuralpolar.tensors import TensorLike, as_bits, origin
from neuralpolar.training.estimators import MutualInformation


def training_loss(
    model: Model, x: TensorLike, y: TensorLike, teacher: Model | None = None
) -> Tensor:
    """The loss that `train` minimises, for a loop of your own.

    It is differentiable in y and in the weights. For a trellis or for logits it is the
    cross-entropy of the bits given y, in bits per bit sent, so one less it is a rate that the model
    achieves. An `NSC` averages that over every depth of the tree, a model with an input process
    adds the loss of its prior, and a `MINE` has its own objective.

    Args:
        model: Any model.
        x: The bits that were sent, ``[..., n]``, where n is a power of two.
        y: Their outputs.
        teacher: A model whose posteriors replace the bits as targets.

    Examples:
        >>> x = torch.randint(2, (32, 16))
        >>> model = npl.models.NeuralTrellis(states=2)
        >>> npl.training_loss(model, x, npl.channels.Ising()(x)).backward()
        >>> all(weights.grad is not None for weights in model.parameters())
        True
    """
    if teacher is not None:
        check_teachable(model)
    block_length("the length of x, n", as_bits("x", x).shape[-1])
    return batch_loss(model, Samples(*checked_pairs(model, x, y)[:2]), teacher).to(origin(y))


def check_teachable(model: Model) -> None:
    if isinstance(model, MINE) or model.layout.variable_length:
        raise InputError(f"a {type(model).__name__} learns from samples alone; leave out teacher=")


def batch_loss(model: Model, samples: Samples, teacher: Model | None = None) -> Tensor:
    """`training_loss` for samples that need no checks."""
    if isinstance(model, MINE):
        return MutualInformation(model).score(samples, None).loss
    if isinstance(model, NSC) and model.shortener and not samples.y.requires_grad:
        model = with_parts(model, exact=FlatSections(model.shortener.states, follows_y=False))
    loss = _decoder_loss(model, samples, teacher)
    return loss + _decoder_loss(prior, samples, None) if (prior := learned_prior(model)) else loss


def _decoder_loss(model: Model, samples: Samples, teacher: Model | None) -> Tensor:
    """The cross-entropy against the true bits, or against a teacher's posteriors of them.

    Exact arithmetic answers only for its leaves. Any other model answers at every depth.
    """
    is_trellis = isinstance(model, TrellisModel)
    if (is_trellis or not model.has_memory) and teacher is None:
        return cross_entropy(model, samples).mean()
    depths, scored = every_depth(model, samples.x, samples.y), slice(-1 if is_trellis else 0, None)
    targets = depths.bits
    if teacher is not None:
        targets = torch.stack([depth.flatten(0, 1) for depth in soft_targets(teacher, samples)])
    logits = model.soft_decision(depths.embeddings[scored] if is_trellis else depths.embeddings)
    wanted = targets[scored].to(logits.dtype)
    return binary_cross_entropy_with_logits(logits, wanted) / math.log(2)


@torch.no_grad()
def soft_targets(teacher: Model, samples: Samples) -> list[Tensor]:
    """The teacher's P(bit = 1) at each depth, ``[nodes, positions, frames]``."""
    depths = list(sweep_block(teacher, samples.x, samples.y))
    if not isinstance(teacher, TrellisModel):
        return [teacher.soft_decision(depth.embeddings).sigmoid() for depth in depths]

    # A learned section means nothing alone: weight can move freely between it and its neighbours.
    # Between the messages from both ends of the block, it gives a calibrated posterior.
    steps = reorder(depths[0].embeddings[0], "bit_reversed").sum(-3)
    before, after = forward_algorithm(steps).states, backward_algorithm(steps)
    targets = []
    for level, depth in enumerate(depths):
        span = 2**level
        start = reorder(before[:-1:span], "bit_reversed")[:, :, None, :, None]
        end = reorder(after[span::span], "bit_reversed")[:, :, None, None, :]
        weights = (depth.embeddings.to(widest(steps.device)) * start * end).sum((-2, -1))
        targets.append((weights[..., 1] / weights.sum(-1)).float())
    return targets
