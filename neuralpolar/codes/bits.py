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
    from neuralpolar.backends.kernels.standalone.noise import bits  # Numba loads slowly

    return torch.from_numpy(bits(count, random_key(generator))).view(shape)


def random_key(generator: torch.Generator | None) -> np.ndarray:
    """What the kernels that draw bits or noise start from."""
    return torch.randint(2**32, (2,), generator=generator, device="cpu").numpy()
