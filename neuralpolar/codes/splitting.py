"""Generator matrices whose columns have a bounded weight.

See "Capacity-Achieving Polar-Based Codes With Sparsity Constraints on the Generator Matrices" by
Pang, Mahdavifar and Pradhan. Splitting a column in its halves removes an XOR from the transform's
stage nearest the channel. With m = floor(log2 bound), a position in natural order skips one stage
for each bit before the last m zeros of its index. For each skipped stage, a 1 in that bit sends the
value twice. A 0 sends it once, or under ADRS as the pair (value + noise, noise).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, one_of, whole_number
from neuralpolar.codes.transform import bit_reversal, reorder, transposed
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.modes import untraced
from neuralpolar.seeds import random_bits

SCHEMES = ("drs", "adrs", "kernel")
NOISES = ("random", "frozen")
Join = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class _Stage:
    """One doubling of some rows. `repeated` and `masked` are the first rows of the pairs after it.

    `origins` gives each row after it its row before, and `firsts` is the reverse.
    """

    origins: Tensor
    firsts: Tensor
    repeated: Tensor
    masked: Tensor


@dataclass(frozen=True)
class Splitting(Wrapping):
    """A code in whose generator no column has more than `max_column_weight` ones.

    Args:
        max_column_weight: The bound. It counts bits of u. Under ADRS a sent bit also holds up to
            one noise bit for each stage that it skips.
        scheme: "drs" is decoder-respecting splitting, whose bit channels are no worse than the
            plain code's. "adrs" adds noise bits that make them equal. "kernel" only drops the
            stages, which gives the large-kernel code of Theorem 1 at no cost in length.
        noise: For "adrs": "random", or "frozen" to zero and not sent, which gives the words of DRS.

    Examples:
        >>> Splitting(max_column_weight=64).length(1024)
        1364
    """

    kind, splits_columns = "splitting", True
    requirement = "max_column_weight needs uniform input and a memoryless decoder: sc or mine"
    max_column_weight: int
    scheme: str = "drs"
    noise: str = "random"

    def __post_init__(self) -> None:
        bound = whole_number("max_column_weight", self.max_column_weight, 1)
        vars(self)["max_column_weight"] = bound
        one_of("scheme", self.scheme, SCHEMES)
        if one_of("noise", self.noise, NOISES) == "frozen" and self.scheme != "adrs":
            raise InputError(f"noise=frozen is for scheme=adrs; {self.scheme} has no noise bits")

    @property
    def has_noise(self) -> bool:
        return self.scheme == "adrs" and self.noise == "random"

    @property
    def _kept(self) -> int:
        return self.max_column_weight.bit_length() - 1

    def unjoined(self, size: int) -> int | None:
        if size <= self.max_column_weight:
            return None
        return 0 if self.scheme == "kernel" else self._kept

    def length(self, n: int) -> int:
        stages, kept, growth = n.bit_length() - 1, self._kept, 4 if self.has_noise else 3
        if self.scheme == "kernel" or kept >= stages:
            return n
        if not kept:
            return growth**stages
        ends = (growth**k * math.comb(stages - k - 1, kept - 1) for k in range(stages - kept + 1))
        return sum(math.comb(stages, zeros) for zeros in range(kept)) + sum(ends)

    def wrap(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        n = x.shape[1]
        bits, size = reorder(x.T, "bit_reversed"), n
        while (zeros := self.unjoined(size)) is not None:  # a stage is its own inverse
            pairs = bits.unflatten(0, (-1, 2, size // 2))
            apart = unjoined_positions(size // 2, zeros, x.device)
            pairs[:, 0, apart] ^= pairs[:, 1, apart]
            size //= 2
        bits = reorder(bits, "bit_reversed")
        for stage in self._stages(n, x.device):
            bits = bits.index_select(0, stage.origins)
            noise = random_bits((len(stage.masked), len(x)), generator, x.device)
            bits[stage.masked] ^= noise
            bits[stage.masked + 1] = noise
        return transposed(bits)

    def fold(self, logits: Tensor, n: int, check_node: Join) -> Tensor:
        """From the sent bits' logits ``[frames, length]`` to those of the n values behind them."""
        rows = transposed(logits)
        for stage in reversed(self._stages(n, logits.device)):
            folded = rows.index_select(0, stage.firsts)
            folded.index_add_(0, stage.origins[stage.repeated], rows[stage.repeated + 1])
            pairs = rows[stage.masked], rows[stage.masked + 1]
            folded[stage.origins[stage.masked]] = check_node(*pairs)
            rows = folded
        return transposed(rows)

    def carriers(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        carried = bit_reversal(n, torch.device("cpu"))
        for stage in self._stages(n, carried.device):
            carried = carried[stage.origins].index_fill_(0, stage.masked + 1, -1)
        return carried.numpy(), self._skipped(n)[carried.numpy()]

    def _skipped(self, n: int) -> np.ndarray:
        skipped, size = np.zeros(n, int), n
        while (zeros := self.unjoined(size)) is not None:
            size //= 2
            skipped.reshape(-1, size)[:, unjoined_positions(size, zeros, torch.device("cpu"))] += 1
        return skipped

    @lru_cache(maxsize=16)  # noqa: B019
    @untraced
    def _stages(self, n: int, device: torch.device) -> list[_Stage]:
        """Those nearest the channel come last."""
        skipped, stages = self._skipped(n), []
        owners = bit_reversal(n, torch.device("cpu")).numpy()
        for depth in reversed(range(0 if self.scheme == "kernel" else skipped.max())):
            is_skipping, is_one = skipped[owners] > depth, owners & (n >> depth + 1) > 0
            repeats, masks = is_skipping & is_one, is_skipping & ~is_one & self.has_noise
            counts = 1 + (repeats | masks)
            origins, firsts = np.repeat(np.arange(len(owners)), counts), counts.cumsum() - counts
            parts = origins, firsts, firsts[repeats], firsts[masks]
            stages.append(_Stage(*(torch.tensor(part, device=device) for part in parts)))
            owners = owners[origins]
        return stages

    def __str__(self) -> str:
        noise = " with frozen noise" * (self.noise == "frozen")
        return f"{self.scheme}{noise}, max_column_weight={self.max_column_weight}"


@lru_cache(maxsize=128)
@untraced
def unjoined_positions(half: int, zeros: int, device: torch.device) -> Tensor:
    """The indices below `half` that have at least that many zero bits."""
    counts = np.zeros(1, int)
    while len(counts) < half:
        counts = np.concatenate([counts + 1, counts])
    return torch.tensor(np.flatnonzero(counts >= zeros), device=device)


def places_apart(values: Tensor, axis: int, zeros: int | None) -> Tensor | None:
    """Those of a node's pairs that have no XOR, if any."""
    half = values.shape[axis] // 2
    return None if zeros is None else unjoined_positions(half, zeros, values.device)


def keep_unjoined(joined: Tensor, kept: Tensor, axis: int, apart: Tensor | None) -> Tensor:
    """Where a pair has no XOR, a child's embedding is its `kept` half. It works in place."""
    if apart is None:
        return joined
    return joined.index_copy_(axis, apart, kept.index_select(axis, apart))
