"""Source codes that send some symbols of u = x B_N F^(kron n).

See chapters 2 and 3 of "Lossless Data Compression with Polar Codes" by Semih Çaycı.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.choice import STRICT_BACKENDS
from neuralpolar.backends.program.program import Node, pruned_tree, whole_tree
from neuralpolar.backends.tensor.sweep import root_embeddings
from neuralpolar.backends.tensor.walk import walk
from neuralpolar.checks import InputError, block_length, one_of, positive_number, whole_number
from neuralpolar.codes.transform import reorder, transform_modulo
from neuralpolar.compression.model import (
    UNTOLD,
    Likeliest,
    LikeliestPaths,
    SymbolModel,
    design_frames,
    leaf_errors,
)
from neuralpolar.compression.source import SymbolSource
from neuralpolar.decoding.decoder import MAX_LIST_SIZE
from neuralpolar.design.densities import MASSES
from neuralpolar.design.targets import Target, largest_size
from neuralpolar.devices import moved, widest, with_doubles
from neuralpolar.evaluation.error_rates import ErrorCount
from neuralpolar.models.base import frames_at_once
from neuralpolar.tensors import TensorLike, as_tensor, checked_indices


class _LinearCode:
    def __init__(
        self, source: SymbolSource, n: int, info_set: Iterable[int], list_size: int = 1
    ) -> None:
        self.source, self._model = source, SymbolModel(source)
        self.n = block_length("n", n)
        self.info_set = checked_indices("info_set", info_set, self.n)
        self.list_size = whole_number("list_size", list_size, 1, MAX_LIST_SIZE)
        self._sent = torch.tensor(self.info_set, dtype=torch.long)
        self._is_sent = torch.zeros(self.n, dtype=torch.bool).index_fill_(0, self._sent, True)

    @cached_property
    def _tree(self) -> Node:
        free = (~self._is_sent).nonzero()[:, 0].tolist()
        if self.list_size > 1:
            return whole_tree(self.n, free)
        return pruned_tree(self.n, free)

    def _transformed(self, x: Tensor) -> Tensor:
        """From ``[frames, n]`` to u ``[n, frames]``."""
        return transform_modulo(reorder(x.to(torch.int8).T, "bit_reversed"), self.source.q)

    def _told(
        self, syndrome: TensorLike, side: TensorLike | None, blank: int
    ) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """u and the side information as ``[frames, n]``, and the shape of x."""
        sent = self.source.checked("syndrome", syndrome, len(self.info_set))
        shape = (*sent.shape[:-1], self.n)
        side = self.source.checked_side(side, shape, sent.device).reshape(-1, self.n)
        told = torch.full_like(side, blank, dtype=torch.int8)
        told[:, self._sent] = sent.reshape(len(side), len(self._sent)).to(torch.int8)
        return told, side, shape

    def _for_lists(self, values: Tensor) -> Tensor:
        """Move values to a device with float64, in which a list's scores round alike anywhere."""
        return values.to(with_doubles(values.device)) if self.list_size > 1 else values

    def _tiles(self, rows: Tensor) -> list[slice]:
        step = frames_at_once(self._model, self.n, rows.device, self.list_size)
        return [slice(first, first + step) for first in range(0, len(rows), step)]

    def _walk(self, policy: Likeliest | LikeliestPaths, side: Tensor) -> Tensor:
        """x on every path, ``[frames, paths, n]``."""
        words = walk(self._model, policy, self._tree, root_embeddings(self._model, side, self.n))
        return reorder(words.bits, "bit_reversed").T.unflatten(0, (len(side), -1))

    def _decoded(self, told: Tensor, side: Tensor, path: Tensor | None = None) -> Tensor:
        device = told.device
        told, side = self._for_lists(told), self._for_lists(side)
        path = path if path is None else self._for_lists(path)
        x = torch.empty_like(told)
        for rows in self._tiles(told):
            if self.list_size == 1:
                x[rows] = self._walk(Likeliest(self._model, told[rows].T), side[rows])[:, 0]
                continue
            policy = LikeliestPaths(self._model, told[rows].T, self.list_size)
            words = self._walk(policy, side[rows])
            best = policy.scores.argmax(1) if path is None else path[rows]
            if int(best.max()) >= words.shape[1]:
                raise InputError(f"path {int(best.max())} is not in this code's list")
            x[rows] = words[torch.arange(len(words)), best]
        return x.to(device)


class SyndromeCode(_LinearCode):
    """A fixed-length code. Only the decompressor needs the side information, and it may fail.

    Args:
        source: Its number of symbols must be a prime.
        n: The block length, a power of two.
        info_set: The indices of u that are sent.
        list_size: The paths that the decompressor keeps.
    """

    @classmethod
    def design(
        cls,
        source: SymbolSource,
        n: int,
        k: int | None = None,
        *,
        target_fer: float | None = None,
        list_size: int = 1,
        masses: int = MASSES,
        generator: torch.Generator | None = None,
    ) -> "SyndromeCode":
        """Send the `k` least predictable symbols, or as few as `target_fer` allows under SC.

        A memoryless source gets density evolution with `masses` (mu), and any other is sampled.
        The target is then confirmed by decoding.
        """
        if (k is None) == (target_fer is None):
            raise InputError("give exactly one of k and target_fer")
        if k is not None:
            k = whole_number("k", k, 0, block_length("n", n))
        else:
            target_fer = positive_number("target_fer", target_fer, 1)
        error = leaf_errors(source, n, masses, generator)
        order = np.argsort(-error, kind="stable")
        if target_fer:
            k = _fewest_sent(source, order, error[order], target_fer, generator)
        return cls(source, n, order[:k], list_size)

    @property
    def rate(self) -> float:
        """The rate of compression, in bits a symbol."""
        return len(self.info_set) * math.log2(self.source.q) / self.n

    def compress(self, x: TensorLike) -> Tensor:
        """The linear map from symbols ``[..., n]`` to their int8 syndrome ``[..., k]``."""
        symbols = self.source.checked("x", x, self.n)
        sent = self._transformed(symbols.reshape(-1, self.n))[self._sent]
        return sent.T.reshape(*symbols.shape[:-1], len(self._sent))

    def decompress(
        self, syndrome: TensorLike, side: TensorLike | None = None, backend: str = "auto"
    ) -> Tensor:
        """The decoder's guess of x, which is the same with backend "auto" and "torch"."""
        is_plain = one_of("backend", backend, STRICT_BACKENDS) == "auto" and self.list_size == 1
        if is_plain and self.source.q == 2 and as_tensor("syndrome", syndrome).is_cpu:
            from neuralpolar.compression.compiled import completed

            u, side, shape = self._told(syndrome, side, 0)
            return completed(self._model, u, side, self._is_sent).view(shape)
        told, side, shape = self._told(syndrome, side, UNTOLD)
        return self._decoded(told, side).view(shape)


def _fewest_sent(
    source: SymbolSource,
    order: np.ndarray,
    error: np.ndarray,
    fer: float,
    generator: torch.Generator | None,
) -> int:
    """How many symbols to send, in this order of falling `error`, to meet a target."""
    n, predicted = len(order), error[::-1].cumsum()
    if source.states == 1:
        return int((predicted > fer).sum())
    frames, draws = design_frames(n), generator or torch.Generator().manual_seed(1)
    target = Target.of(fer, frames, frames, "give k or a higher target")

    def counted(code: SyndromeCode, most_frames: int, most_errors: int) -> ErrorCount:
        count = ErrorCount(n)
        while count.frames < most_frames and count.frame_errors < most_errors:
            x, side = source.sample(min(frames, most_frames - count.frames), n, draws)
            is_wrong = (code.decompress(code.compress(x), side) != x).any(1)
            count += ErrorCount(n, len(x), int(is_wrong.sum()))
        return count

    def is_met(unsent: int) -> bool:
        return target.is_met(partial(counted, SyndromeCode(source, n, order[: n - unsent])))

    first = int((predicted <= target.aim).sum())
    return n - largest_size(is_met, first, 1, first, n)


@dataclass(frozen=True)
class OracleWords:
    """What `OracleCode` sends for a batch.

    Attributes:
        syndrome: ``[..., k]``.
        oracle: A row (frame, index, symbol) wherever the decoder would have gone wrong.
        path: For each frame, the place of the truth in the final list.
        bits: Each frame's length as the thesis counts it: log N + 1 symbols for each row of the
            oracle, log L for the path, and nothing for the number of rows.
    """

    syndrome: Tensor
    oracle: Tensor
    path: Tensor
    bits: Tensor


class OracleCode(_LinearCode):
    """A variable-length code without errors: the compressor lists the decoder's mistakes.

    The arguments are those of `SyndromeCode`, but both ends need the side information.
    """

    @classmethod
    def design(
        cls,
        source: SymbolSource,
        n: int,
        *,
        list_size: int = 1,
        masses: int = MASSES,
        generator: torch.Generator | None = None,
    ) -> "OracleCode":
        """Rule (3.4): send each symbol whose corrections would cost more than it does."""
        error = leaf_errors(source, n, masses, generator)
        return cls(source, n, np.flatnonzero(error * (math.log(n, source.q) + 1) > 1), list_size)

    def compress(self, x: TensorLike, side: TensorLike | None = None) -> OracleWords:
        symbols = self.source.checked("x", x, self.n)
        batch, rows = symbols.shape[:-1], self._for_lists(symbols.reshape(-1, self.n))
        side = self.source.checked_side(side, symbols.shape, rows.device).reshape(-1, self.n)
        u, is_sent = self._transformed(rows), self._is_sent.to(rows.device)[:, None]
        told = u.masked_fill(~is_sent, UNTOLD)
        path = rows.new_zeros(len(rows), dtype=torch.long)
        for tile in self._tiles(rows):
            if self.list_size > 1:
                mirror = LikeliestPaths(self._model, told[:, tile], self.list_size, u[:, tile])
                self._walk(mirror, side[tile])
                path[tile] = mirror.true_path[:, 0]
            else:  # every mistake is mended at once, so the sweep sees the decoder's weights
                guesses = self._model.leaves(rows[tile], side[tile])[1].argmax(2)
                told[:, tile] = torch.where(guesses == u[:, tile], told[:, tile], u[:, tile])
        frame, index = ((told != UNTOLD) & ~is_sent).T.nonzero().T
        symbol_bits, mistakes = math.log2(self.source.q), frame.bincount(minlength=len(rows))
        bits = mistakes.to(widest(rows.device)) * (math.log2(self.n) + symbol_bits)
        bits = bits + math.log2(self.list_size) + len(self._sent) * symbol_bits
        syndrome = u[self._sent].T.reshape(*batch, len(self._sent))
        oracle = torch.stack([frame, index, u[index, frame].long()], dim=1)
        fields = syndrome, oracle, path.view(batch), bits.view(batch)
        return OracleWords(*(moved(tensor, symbols.device) for tensor in fields))

    def decompress(self, words: OracleWords, side: TensorLike | None = None) -> Tensor:
        """Recover x exactly."""
        told, side, shape = self._told(words.syndrome, side, UNTOLD)
        limits = words.oracle.new_tensor([len(told), self.n, self.source.q])
        if ((words.oracle < 0) | (words.oracle >= limits)).any():
            raise InputError("the oracle names a frame, index or symbol that this code lacks")
        frame, index, symbol = words.oracle.T
        told[frame, index] = symbol.to(told.dtype)
        return self._decoded(told, side, words.path.flatten()).view(shape)
