"""DNA's letters as numbers and as pairs of bits, and clusters of reads as arrays.

A, C, G and T are 0 to 3, so a letter's complement is 3 less it. The high bit is sent first.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.base import PADDING
from neuralpolar.channels.layout import check_whole_symbols
from neuralpolar.checks import InputError
from neuralpolar.tensors import as_tensor

BASES = "ACGT"
# IUPAC's letters for a base that is not known for sure. All become the number after the bases.
_UNSURE = "NRYSWKMBDHV"
UNKNOWN = len(BASES)
STRETCH = 8
_NUMBERS = bytes.maketrans(f"{BASES}U{_UNSURE}".encode(), bytes([0, 1, 2, 3, 3, *[UNKNOWN] * 11]))


def stray_letter(text: str, is_read: bool) -> str | None:
    """The first character that is no base. A read may also hold N and its like."""
    allowed = f"{BASES}U{_UNSURE * is_read}"
    match = re.search(f"[^{allowed}{allowed.lower()}]", text)
    return match[0] if match else None


def as_letters(name: str, text: str, is_read: bool = True) -> np.ndarray:
    if stray := stray_letter(text := text.strip(), is_read):
        raise InputError(f"{name} holds {stray!r}; its letters must be A, C, G and T")
    return np.frombuffer(text.upper().encode().translate(_NUMBERS), np.int8)


def stretches(letters: np.ndarray) -> set[bytes]:
    """Each few letters in a row. Reads of one strand share many, and other reads hardly any."""
    text = letters.tobytes()
    return {text[first : first + STRETCH] for first in range(len(text) - STRETCH + 1)}


def spelled(letters: np.ndarray) -> str:
    """A row of numbers, which may end in padding."""
    table = np.frombuffer(f"{BASES}N".encode(), np.uint8)
    return table[letters[letters != PADDING].astype(int)].tobytes().decode()


def symbols_of(bits: Tensor, bits_per_symbol: int) -> Tensor:
    if bits_per_symbol == 1:
        return bits
    check_whole_symbols(bits.shape[-1], bits_per_symbol)
    return 2 * bits[..., ::2] + bits[..., 1::2]


def bits_of_letters(letters: Tensor) -> Tensor:
    return torch.stack([letters >> 1, letters & 1], -1).flatten(-2)


def other_strand(words: Tensor) -> Tensor:
    """The reverse complement of each padded row."""
    source = (words != PADDING).sum(-1, keepdim=True) - 1
    source = source - torch.arange(words.shape[-1], device=words.device)
    letters = words.gather(-1, source.clamp(min=0))
    return torch.where(letters < UNKNOWN, 3 - letters, letters).masked_fill(source < 0, PADDING)


def padded(clusters: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """``[strands, reads, letters]``. A read that a strand lacks is all padding."""
    reads = max([1, *map(len, clusters)])
    width = max([1, *(len(read) for cluster in clusters for read in cluster)])
    array = np.full((len(clusters), reads, width), PADDING, np.int8)
    for rows, cluster in zip(array, clusters, strict=True):
        for row, read in zip(rows, cluster, strict=False):
            row[: len(read)] = read
    return array


def as_clusters(name: str, values: Any) -> Tensor:
    """As `as_tensor`, but it also takes a list of one strand's reads, or a list of such lists."""
    match values:
        case str():
            return as_clusters(name, [values])
        case [] | [str(), *_]:
            return as_clusters(name, [values])[0]
        case [[*_], *_] if all(type(reads) in (list, tuple) for reads in values):
            if all(isinstance(read, str) for reads in values for read in reads):
                clusters = [[as_letters(name, read) for read in reads] for reads in values]
                return torch.from_numpy(padded(clusters))
    return as_tensor(name, values)
