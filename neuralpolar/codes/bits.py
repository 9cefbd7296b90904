"""Uniform random bits."""

import math

import numpy as np
import torch
from torch import Tensor

from neuralpolar.tensors import BIT, BULK


def random_bits(
    shape: tuple[int, ...], generator: torch.Generator | None, device: torch.device
) -> Tensor:
    count = math.prod(shape)
    if device.type != "cpu" or count < BULK:
        return torch.randint(2, shape, generator=generator, device=device, dtype=BIT)
    from neuralpolar.kernels.standalone.coding import unpacked  # Numba loads slowly

    return torch.from_numpy(unpacked(random_octets(count, generator))[:count]).view(shape)


def random_octets(bits: int, generator: torch.Generator | None) -> np.ndarray:
    words = torch.empty(-(-bits // 64), dtype=torch.long, device="cpu")
    return words.random_(-(2**63), None, generator=generator).numpy().view(np.uint8)
