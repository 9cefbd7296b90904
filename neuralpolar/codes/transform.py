"""Arikan's transform over GF(2).

These functions take positions along the *first* axis. With frames along the later axes, every
stage is one XOR of long contiguous runs.
"""

from functools import lru_cache

import torch
from torch import Tensor

ORDERS = ("bit_reversed", "natural")


@lru_cache(maxsize=64)
def bit_reversal(n: int, device: torch.device) -> Tensor:
    """The permutation B_N as indices. It is its own inverse."""
    with torch.inference_mode(False):  # the cached tensor also serves training
        indices = torch.zeros(1, dtype=torch.long, device=device)
        while len(indices) < n:
            indices = torch.cat([2 * indices, 2 * indices + 1])
    return indices


def reorder(values: Tensor, order: str) -> Tensor:
    """Move ``[n, ...]`` from the order on the channel to natural order, or back."""
    if order == "natural":
        return values.contiguous()
    return values.index_select(0, bit_reversal(len(values), values.device))


def transform(bits: Tensor) -> Tensor:
    """Multiply ``[n, ...]`` by F^(kron log2 n). It is its own inverse."""
    result = bits.clone(memory_format=torch.contiguous_format)
    half = 1
    while half < len(bits):
        pairs = result.unflatten(0, (-1, 2, half))
        pairs[:, 0].bitwise_xor_(pairs[:, 1])
        half *= 2
    return result
