"""Arikan's transform, over GF(2) unless a larger field is named.

Most of these functions take positions along the *first* axis. With frames along the later axes,
every stage is one XOR of long contiguous runs.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import channel_shuffle

from neuralpolar.backends.kernels import standalone
from neuralpolar.modes import is_traced, untraced
from neuralpolar.tensors import is_bulk

ORDERS = ("bit_reversed", "natural")
_ROWS_IN_A_TILE, _NUMBERS_AT_ONCE = 64, 2**19
INDEX_ORDERS = ("natural", "bit_reversed", "reversed")


@lru_cache(maxsize=64)
@untraced
def bit_reversal(n: int, device: torch.device) -> Tensor:
    """The permutation B_N as indices. It is its own inverse."""
    with torch.inference_mode(False):  # the cached tensor also serves training
        indices = torch.zeros(1, dtype=torch.long, device=device)
        while len(indices) < n:
            indices = torch.cat([2 * indices, 2 * indices + 1])
    return indices


def channel_positions(n: int, order: str, device: torch.device) -> Tensor:
    """For each use of the channel, its index in natural order."""
    return torch.arange(n, device=device) if order == "natural" else bit_reversal(n, device)


def reorder(values: Tensor, order: str) -> Tensor:
    """Move ``[n, ...]`` from the order on the channel to natural order, or back."""
    if values.is_cpu and not is_traced() and values.ndim == 2 and values.T.is_contiguous():
        values = transposed(values.T)
    if order == "natural":
        return values.contiguous()
    return values.index_select(0, bit_reversal(len(values), values.device))


def transposed(matrix: Tensor) -> Tensor:
    """A contiguous transpose.

    On the CPU, a plain copy moves one number at a time. PyTorch's only vectorised transpose is
    that of `channel_shuffle`, for float32 pixels, so each tile of rows goes in as one pixel.
    """
    tiles, columns = matrix.shape[0] // _ROWS_IN_A_TILE, matrix.shape[1]
    is_plain = matrix.dtype in (torch.float32, torch.int8) and not matrix.requires_grad
    is_eager = matrix.is_cpu and not is_traced()
    if not (is_plain and is_eager and tiles > 1 and columns >= _ROWS_IN_A_TILE):
        return matrix.T.contiguous()
    whole, result = tiles * _ROWS_IN_A_TILE, matrix.new_empty(columns, len(matrix))
    step = _ROWS_IN_A_TILE * max(2, _NUMBERS_AT_ONCE // (_ROWS_IN_A_TILE * columns))
    for start in range(0, whole, step):
        rows = slice(start, min(start + step, whole))
        image = matrix[rows].float().reshape(1, -1, 1, _ROWS_IN_A_TILE * columns)
        image = channel_shuffle(image.permute(0, 3, 1, 2), _ROWS_IN_A_TILE).permute(0, 2, 3, 1)
        turned = image.reshape(-1, columns, _ROWS_IN_A_TILE).transpose(0, 1)
        result[:, rows].view_as(turned).copy_(turned)
    result[:, whole:] = matrix[whole:].T
    return result


def transform(bits: Tensor) -> Tensor:
    """Multiply ``[n, ...]`` by F^(kron log2 n). It is its own inverse."""
    result = bits.clone(memory_format=torch.contiguous_format)
    half = 1
    while half < len(bits):
        pairs = result.unflatten(0, (-1, 2, half))
        if is_traced():  # a graph would scatter each write into a copy
            left, right = pairs.chunk(2, 1)
            result = torch.cat([left ^ right, right], 1).flatten(0, 2)
        else:
            pairs[:, 0].bitwise_xor_(pairs[:, 1])
        half *= 2
    return result


def transform_modulo(symbols: Tensor, q: int, inverse: bool = False) -> Tensor:
    """`transform` over the integers modulo q. Its inverse subtracts."""
    if q == 2:
        return transform(symbols)
    result = symbols.clone(memory_format=torch.contiguous_format)
    for stage in range(len(symbols).bit_length() - 1):
        pairs = result.unflatten(0, (-1, 2, 1 << stage))
        pairs[:, 0].add_(pairs[:, 1], alpha=-1 if inverse else 1).remainder_(q)
    return result


def transform_frames(sources: list[tuple[Tensor, Tensor]], wanted: list[Tensor]) -> list[Tensor]:
    """`transform` for bits that lie one frame a row, and in several pieces.

    Args:
        sources: Pairs of bits ``[frames or 1, columns]`` and the positions that their first columns
            fill. Together they fill each position once. The first has all the frames.
        wanted: Lists of positions, each returned as ``[frames, positions]``.
    """
    first = sources[0][0]
    if is_bulk(first):
        arrays = [(bits.numpy(), positions.numpy()) for bits, positions in sources]
        recoded = standalone.coding.recode(arrays, [positions.numpy() for positions in wanted])
        return list(map(torch.from_numpy, recoded))
    word = first.new_empty(sum(len(positions) for _, positions in sources), len(first))
    for bits, positions in sources:
        word[positions] = bits[:, : len(positions)].T
    word = transform(word)
    return [transposed(word.index_select(0, positions)) for positions in wanted]


def reindexed(n: int, index_order: str) -> np.ndarray:
    """Our index for each of a file's, and the other way round."""
    indices = np.arange(n)
    if index_order == "bit_reversed":
        return indices.reshape((2,) * (n.bit_length() - 1)).T.ravel()
    return indices[::-1] if index_order == "reversed" else indices
