"""A decoder as one operator in the graphs of `torch.compile`.

Unrolled, its walk would take minutes to compile, and would then be slower than our kernels.
"""

from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from neuralpolar.checks import InputError
from neuralpolar.models.base import output_rows
from neuralpolar.tensors import BIT, TensorLike, as_tensor

_DECODERS: WeakValueDictionary[str, Any] = WeakValueDictionary()


def register(decoder: nn.Module) -> str:
    """Give a decoder a handle that no other has in any process, as graphs are cached on disk."""
    _DECODERS[handle := uuid4().hex] = decoder
    return handle


def call(
    handle: str, y: TensorLike, frozen: TensorLike | None, is_checked: bool
) -> tuple[Tensor, Tensor]:
    if not isinstance(y, Tensor):
        return torch.compiler.disable(_decoded)(handle, y, frozen, is_checked)
    values = None if frozen is None else as_tensor("frozen", frozen).detach()
    return _decode(handle, y.detach(), values, is_checked)


def _decoded(
    handle: str, y: Tensor, frozen: Tensor | None, is_checked: bool
) -> tuple[Tensor, Tensor]:
    if (decoder := _DECODERS.get(handle)) is None:
        raise InputError("this graph's decoder is gone; to store one, export it with strict=False")
    if is_checked:
        decoded = decoder.checked(y, frozen)
        return decoded.message.clone(), decoded.passed.clone()
    message = decoder.forward(y, frozen)
    return message.clone(), message.new_ones(message.shape[:-1], dtype=torch.bool)


_decode = torch.library.custom_op("neuralpolar::decode", _decoded, mutates_args=())


@_decode.register_fake
def _shapes(handle: str, y: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    decoder = _DECODERS[handle]
    batch = output_rows(decoder.model, y, decoder.code.length)[1]
    return y.new_empty((*batch, decoder.code.k), dtype=BIT), y.new_empty(batch, dtype=torch.bool)
