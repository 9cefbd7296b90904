"""Binary sources on the compiled kernels, which round exactly as the tensor path does."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.memory import workspace
from neuralpolar.backends.kernels.walks import sources
from neuralpolar.backends.kernels.walks.range_coder import RangeCoder
from neuralpolar.backends.numba.node_tables import strict_table
from neuralpolar.backends.program.program import every_leaf
from neuralpolar.codes.transform import bit_reversal
from neuralpolar.compression.model import SymbolModel


class CompiledWalks:
    """The memory in which one thread walks 16 frames of up to `n` bits."""

    def __init__(self, width: int, n: int) -> None:
        self._buffers = workspace(2 * n * width, np.float32), workspace(n, np.int8)

    def code(
        self, model: SymbolModel, words: np.ndarray, side: np.ndarray, coder: RangeCoder
    ) -> None:
        sources.code_words(*self._arguments(model, words, side), (coder.state, coder.stream))

    def complete(
        self, model: SymbolModel, u: np.ndarray, side: np.ndarray, thresholds: np.ndarray
    ) -> None:
        sources.complete(*self._arguments(model, u, side), thresholds)

    def _arguments(self, model: SymbolModel, words: np.ndarray, side: np.ndarray) -> tuple:
        n = words.shape[1]
        plan = every_leaf(n), bit_reversal(n, torch.device("cpu")).numpy()
        law = strict_table(model, model.sections)
        return law, plan, self._buffers, words, np.ascontiguousarray(side)


def completed(model: SymbolModel, u: Tensor, side: Tensor, is_sent: Tensor) -> Tensor:
    """SC decoding from u ``[frames, n]``, which holds zeros where nothing is sent."""
    words, thresholds = u.numpy().copy(), np.where(is_sent, np.inf, 1).astype(np.float32)

    def share(_: int, start: int, stop: int) -> None:
        walks = CompiledWalks(model.width, u.shape[1])
        for first in range(start, stop, LANES):
            rows = slice(first, first + LANES)
            walks.complete(model, words[rows], side[rows].numpy(), thresholds)

    in_threads(share, len(words), LANES)
    return torch.from_numpy(words)
