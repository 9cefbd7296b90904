"""The interface between the tree walks and the arithmetic."""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor, nn

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import InputError
from neuralpolar.tensors import as_tensor, is_readable


class Shortcut(Enum):
    """A kind of subtree that a model may decide from its input logits, without descending."""

    FREE = auto()  # no bit is frozen: rate 1
    REPETITION = auto()  # only the last bit is free
    PARITY = auto()  # only the first bit is frozen


class Model(nn.Module, ABC):
    """The paper's E, F, G and H. The walks never look inside an embedding.

    The node functions take any leading axes, followed by the axes of one embedding.

    Attributes:
        has_memory: Whether `left` and `right` must be neighbours in time. Without memory, the
            embeddings of a node are independent given its bits.
        layout: The form of the outputs that `embed` takes.
        alphabet_size: Outputs must be 0, 1, ... up to one below this; None if any number will do.
        width: Roughly the floats held for each position while a node is computed. It sizes batches.
        process: The input that the model's posteriors assume; None for uniform bits.
    """

    has_memory: bool = True
    layout: Layout = Layout()
    alphabet_size: int | None = None
    width: int = 1
    process: InputProcess | None = None

    @abstractmethod
    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        """E: map outputs ``[frames, symbols, ...]`` to embeddings ``[frames, bits, ...]``.

        `wide` asks for the widest range of logits that the model can give, at some cost in speed.
        """

    @abstractmethod
    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        """F: the embedding of the XOR of two bits."""

    @abstractmethod
    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        """G: the embedding of the right bit, given the XOR `bit` of the two."""

    @abstractmethod
    def soft_decision(self, embedding: Tensor) -> Tensor:
        """H: the logit, log P(1) / P(0)."""

    def cost(self, against: Tensor) -> Tensor:
        """What a path pays, in nats, for a decision with the logit `against` it."""
        return nn.functional.softplus(against)

    def shortcuts(self, list_size: int) -> frozenset[Shortcut]:
        return frozenset()


def checked_outputs(model: Model, values: Any, n: int) -> tuple[Tensor, torch.Size]:
    """Check the form of outputs for `n` bits. Return them one frame a row, and the batch shape."""
    y = as_tensor("y", values).detach()
    block = model.layout.block_shape(n)
    if y.shape[-len(block) :] != block:
        raise InputError(
            f"y has shape {list(y.shape)}; for {n} bits this model expects "
            f"[..., {', '.join(map(str, block))}]"
        )
    if y.is_complex() != model.layout.is_complex:
        raise InputError(f"y has dtype {y.dtype}; this model expects {model.layout}")
    weights = next(model.parameters(), y)
    if weights.device != y.device:
        raise InputError(
            f"y is on {y.device} but the model is on {weights.device}; move one of them"
        )
    batch = y.shape[: -len(block)]
    return y.reshape(math.prod(batch), *block), batch


def check_values(model: Model, y: Tensor) -> None:
    """Refuse NaN, and outputs that the model's channel does not have."""
    if not is_readable(y):
        return
    # A sum is far quicker than a mask, and only infinities of both signs raise a false alarm.
    if y.sum().isnan() and y.isnan().any():
        raise InputError("y holds NaN; every channel output must be a number")
    if model.alphabet_size is not None:
        outputs = y.float()
        nearest = outputs.round().clamp_(0, model.alphabet_size - 1)
        if (nearest - outputs).abs_().sum():
            raise InputError(
                f"y holds {outputs[outputs != nearest][0].item():g}; this channel's outputs are "
                f"the whole numbers 0 to {model.alphabet_size - 1}"
            )


def check_model(model: Any, order: str = "bit_reversed") -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model is a {type(model).__name__}; use models.analytic(channel), models.LLR() "
            "or load(path)"
        )
    if order == "natural" and model.has_memory:
        raise InputError(
            "order='natural' does not pair neighbours in time, as a model with memory needs; "
            "use order='bit_reversed'"
        )


def frames_at_once(model: Model, n: int, device: torch.device, paths: int = 1) -> int:
    """How many frames to walk together so that memory stays bounded."""
    # A long code has more nodes, each with a fixed cost that enough frames must share.
    floats = max(2**23, min(512 * n, 2**25)) if device.type == "cpu" else 2**27
    return max(1, floats // (n * paths * model.width))
