"""A shaped code's encoder on the compiled kernels."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.memory import workspace
from neuralpolar.backends.kernels.walks import walk
from neuralpolar.backends.numba.node_tables import prior_table
from neuralpolar.backends.program.tree import every_leaf
from neuralpolar.codes.transform import channel_positions
from neuralpolar.models.prior import Prior


def shaped_words(prior: Prior, thresholds: np.ndarray, u: Tensor) -> Tensor:
    """The walk of `policies.Shaper`, from u ``[frames, n]`` to codewords."""
    rows, n = u.contiguous().numpy(), u.shape[1]
    words, table = np.empty_like(rows), prior_table(prior, thresholds)
    plan = n, every_leaf(n), np.arange(n), channel_positions(n, "bit_reversed", u.device).numpy()

    def share(_: int, start: int, stop: int) -> None:
        buffers = workspace(2 * n * prior.width, np.float32), workspace(n, np.int8)
        walk.shape(table, plan, buffers, rows[start:stop], words[start:stop])

    in_threads(share, len(rows), LANES)
    return torch.from_numpy(words)
