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

    words = torch.empty(-(-count // 64), dtype=torch.long, device=device)
    octets = words.random_(-(2**63), None, generator=generator).numpy().view(np.uint8)
    return torch.from_numpy(unpacked(octets)[:count]).view(shape)
