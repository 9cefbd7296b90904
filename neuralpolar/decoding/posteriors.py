"""The sweep as a public, differentiable function."""

from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from neuralpolar.backends.tensor.sweep import leaves, sweep_block
from neuralpolar.checks import InputError, one_of
from neuralpolar.codes.matching import checked_length, matching_for
from neuralpolar.codes.transform import ORDERS
from neuralpolar.codes.wrapping import Wrapping, check_wrapping, sent_length
from neuralpolar.models import base
from neuralpolar.models.base import Model
from neuralpolar.models.matched import matched
from neuralpolar.tensors import TensorLike, as_bits, origin, plottable, without_autocast


def checked_pairs(
    model: Model,
    x: TensorLike,
    y: TensorLike,
    order: str = "bit_reversed",
    wrapping: Wrapping | None = None,
    matching: str | None = None,
) -> tuple[Tensor, Tensor, torch.Size]:
    """Sent bits and their outputs, one frame a row, and the batch shape."""
    bits = as_bits("x", x)
    n, _ = checked_length("the length of x, n", bits.shape[-1], matching)
    base.check_model(model, one_of("order", order, ORDERS), check_wrapping(wrapping, n, order))
    outputs, batch = base.checked_outputs(model, y, sent_length(wrapping, n))
    if batch != bits.shape[:-1]:
        raise InputError(f"x has batch shape {list(bits.shape[:-1])} but y has {list(batch)}")
    base.check_values(model, outputs)
    return bits.to(outputs.device).reshape(-1, n), outputs, batch


@without_autocast()
def posteriors(
    model: Model,
    x: TensorLike,
    y: TensorLike,
    order: str = "bit_reversed",
    *,
    wrapping: Wrapping | None = None,
    matching: str | None = None,
) -> Tensor:
    """The logit of each u_i, given y and the true bits before it.

    The result is differentiable in y and in the model's weights, so a loss on it trains through
    the decoder. Call it under ``torch.no_grad()`` if you only want the values.

    Args:
        model: Any model.
        x: The bits that were sent, ``[..., n]``.
        y: Their outputs.
        order: The bit order that relates x to u.
        wrapping: The code's, if it has one. `x` is then the word before it.
        matching: The code's, if n is no power of two. Punctured bits count as zeros.

    Returns:
        Logits ``[..., n]``, or as many as the mother code has: float32, or up to float64 if y is.

    Examples:
        >>> y = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> logits = npl.posteriors(npl.models.LLR(), [0, 0], y)
        >>> logits[1].backward()  # with u_0 = 0 known, the two logits add up
        >>> y.grad.tolist()
        [1.0, 1.0]
    """
    rows, outputs, batch = checked_pairs(model, x, y, order, wrapping, matching)
    if pattern := matching_for(*checked_length("n", rows.shape[1], matching), order):
        model, rows = matched(model, pattern), pattern.filled(rows)
    n, unjoined = rows.shape[1], wrapping.unjoined if wrapping else None

    def swept(walked: Model, bits: Tensor, received: Tensor) -> Tensor:
        last = leaves(sweep_block(walked, bits, received, order, True, unjoined))
        return walked.soft_decision(last.embeddings)[:, 0].T

    logits = torch.empty_like(rows, dtype=torch.promote_types(outputs.real.dtype, torch.float32))
    for part in model.parts(outputs, n, wrapping, wide=True):
        step = base.frames_at_once(part.model, 2 * n, outputs.device)
        pairs = list(zip(rows[part.rows].split(step), part.y.split(step), strict=True))
        # A large batch is swept again for its gradient, so that memory stays bounded.
        is_large = torch.is_grad_enabled() and len(rows) > step // n.bit_length()
        recomputed = partial(checkpoint, swept, use_reentrant=False, preserve_rng_state=False)
        by_batch = [(recomputed if is_large else swept)(part.model, *pair) for pair in pairs]
        logits[part.rows] = torch.cat(by_batch).to(logits.dtype)
    return plottable(logits.view(*batch, n).to(origin(y)))
