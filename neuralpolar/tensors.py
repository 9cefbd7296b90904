"""Users' arrays as checked tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, first_line

# Signed, so that the BPSK idiom 1 - 2 * bits cannot wrap around.
BIT = torch.int8


def as_tensor(name: str, values: Any) -> Tensor:
    """Accept a tensor, a NumPy array or nested lists."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        # PyTorch shares memory only with writable, native-endian arrays that run forwards.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {first_line(error)}") from None


def is_readable(values: Tensor) -> bool:
    """Whether the host may look at the values: not on `meta`, nor during CUDA graph capture."""
    return not values.is_meta and not (values.is_cuda and torch.cuda.is_current_stream_capturing())


def is_compilable(values: Tensor) -> bool:
    """Whether the compiled kernels can take the values."""
    return values.is_cpu and not torch.compiler.is_compiling()


def as_bits(name: str, values: Any, length: int | None = None) -> Tensor:
    """Check that `values` is [..., length] and holds only 0 and 1, and return it as `BIT`."""
    tensor = as_tensor(name, values)
    if tensor.ndim == 0 or length not in (None, tensor.shape[-1]):
        wanted = "bits" if length is None else length
        raise InputError(f"{name} has shape {list(tensor.shape)}; expected [..., {wanted}]")
    if tensor.is_complex():
        raise InputError(f"{name} is complex; bits must be 0 or 1")
    bits = tensor.to(BIT)
    if tensor.dtype != torch.bool and tensor.numel() and is_readable(tensor):
        low, high = torch.aminmax(bits)
        if low < 0 or high > 1 or (bits is not tensor and not bits.to(tensor.dtype).equal(tensor)):
            stray = tensor[(tensor != 0) & (tensor != 1)][0].item()
            raise InputError(f"{name} holds {stray}; bits must be 0 or 1")
    return bits


def random_bits(
    shape: tuple[int, ...], generator: torch.Generator | None, device: torch.device
) -> Tensor:
    return torch.randint(2, shape, generator=generator, device=device, dtype=BIT)
