"""The oracle scheme with an entropy coder for the oracle."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.choice import STRICT_BACKENDS
from neuralpolar.backends.program.program import Node, whole_tree
from neuralpolar.backends.tensor.sweep import root_embeddings
from neuralpolar.backends.tensor.walk import Decision, walk
from neuralpolar.checks import InputError, block_length, one_of, whole_number
from neuralpolar.codes.transform import reorder
from neuralpolar.compression.model import SymbolModel
from neuralpolar.compression.source import SymbolSource, check_source
from neuralpolar.devices import DeviceLike
from neuralpolar.tensors import TensorLike

if TYPE_CHECKING:
    from neuralpolar.backends.kernels.walks.range_coder import RangeCoder

# The frames whose leaves take turns in the stream. It is part of the format.
_FRAMES = 16


class CodedOracle:
    """Zero-error compression of a sequence of any length, over any alphabet, to bytes.

    Where `OracleCode` spends log N + 1 symbols on each mistake, this range-codes the outcome at
    every leaf with the decoder's own probabilities. A near-certain leaf costs almost nothing and a
    uniform one a symbol, so it needs no information set and no design. An alphabet whose size is
    no prime goes by `SymbolSource.levels`. The bytes do not depend on the backend or the device.

    Args:
        source: The law that both ends assume. A wrong one costs length, never correctness.
        n: The block length. A source with memory loses about a bit at the start of each block.
        backend: "torch" does without the compiled walk, which serves binary levels on the CPU.
        device: Where the tensor path runs.
    """

    def __init__(
        self, source: SymbolSource, n: int = 1024, backend: str = "auto", device: DeviceLike = "cpu"
    ) -> None:
        self.source, self.n = check_source(source), block_length("n", n)
        self.backend = one_of("backend", backend, STRICT_BACKENDS)
        self.device = torch.device(device)
        self._models = [SymbolModel(level) for level in source.levels()]

    def compress(self, x: TensorLike, side: TensorLike | None = None) -> bytes:
        """Both ends need the side information, if the source has any."""
        from neuralpolar.backends.kernels.walks.range_coder import RangeCoder

        symbols = self.source.checked("x", x).cpu()
        if symbols.ndim != 1:
            raise InputError(f"x has shape {list(symbols.shape)}; expected one sequence")
        coder = RangeCoder(decisions=len(symbols) * sum(model.q - 1 for model in self._models))
        self._run(coder, symbols.numpy(), side)
        return coder.finish()

    def decompress(self, data: bytes, length: int, side: TensorLike | None = None) -> Tensor:
        """The `length` symbols, as int32. Bytes that `compress` did not make give wrong ones."""
        from neuralpolar.backends.kernels.walks.range_coder import RangeCoder

        blank = np.zeros(whole_number("length", length), np.int32)
        return torch.from_numpy(self._run(RangeCoder(bytes(data)), blank, side))

    def _run(self, coder: "RangeCoder", x: np.ndarray, side: TensorLike | None) -> np.ndarray:
        from neuralpolar.compression.compiled import CompiledWalks

        # A copy, in which each level appends its digits. The symbols end up as the last of them.
        known = self.source.checked_side(side, x.shape, torch.device("cpu")).numpy().copy()
        is_compiled = self.backend == "auto" and self.device.type == "cpu"
        walks = CompiledWalks(2 * self.source.states**2, self.n)
        for number, model in enumerate(self._models):
            later = math.prod(level.q for level in self._models[number + 1 :])
            digits = _remainder(x // later, model.q).astype(np.int8)
            for rows, n in _groups(len(x), self.n):
                words, sides = digits[rows].reshape(-1, n), known[rows].reshape(-1, n)
                if is_compiled and model.q == 2:
                    walks.code(model, words, sides, coder)
                else:
                    words[:] = self._with_tensors(model, words, sides, coder)
            known *= model.q
            known += digits
        return _remainder(known, self.source.q)

    def _with_tensors(
        self, model: SymbolModel, words: np.ndarray, side: np.ndarray, coder: "RangeCoder"
    ) -> np.ndarray:
        x, y = (torch.from_numpy(array).to(self.device) for array in (words, side))
        if coder.decodes:
            n = x.shape[1]
            root = root_embeddings(model, y, n)
            decided = walk(model, _Listener(model, coder), whole_tree(n), root)
            return reorder(decided.bits, "bit_reversed").T.cpu().numpy()
        u, weights = (array.cpu().numpy() for array in model.leaves(x, y))
        symbols = np.arange(model.q - 1)[:, None]
        is_asked = u[:, None] >= symbols
        coder.code(_odds(weights).swapaxes(0, 1)[is_asked], (u[:, None] > symbols)[is_asked])
        return words


class _Listener:
    """The policy that takes each leaf from the stream."""

    def __init__(self, model: SymbolModel, coder: "RangeCoder") -> None:
        self.model, self.coder = model, coder

    def known(self, node: Node) -> None:
        return None

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        weights = self.model.weights(embeddings[0]).cpu().numpy()
        u = np.zeros(len(weights), np.int8)
        for symbol, odds in enumerate(_odds(weights)):
            is_asked = u == symbol
            u[is_asked] += self.coder.code(odds[is_asked], u[is_asked])
        return Decision(torch.from_numpy(u)[None].to(embeddings.device))


def _odds(weights: np.ndarray) -> np.ndarray:
    """A symbol is coded as answers to "is it above a?" for a = 0, 1, ...: ``[a, ...]``."""
    each = np.moveaxis(weights, -1, 0)
    return np.stack([reduce(np.add, each[a + 1 :]) / each[a] for a in range(len(each) - 1)])


def _remainder(values: np.ndarray, q: int) -> np.ndarray:
    """NumPy divides by a constant many times faster than it takes a remainder."""
    return values - values // q * q


def _groups(length: int, n: int) -> Iterator[tuple[slice, int]]:
    """Runs of frames, and their block length. It shrinks at the end, so nothing is padded."""
    start = 0
    while start < length:
        while n > 1 and start + _FRAMES * n > length:
            n //= 2
        yield slice(start, start := start + _FRAMES * n), n
