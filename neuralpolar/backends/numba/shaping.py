"""A shaped code's encoder on the compiled kernels."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.numba.node_tables import prior_table
from neuralpolar.codes.transform import channel_positions
from neuralpolar.kernels import LANES
from neuralpolar.kernels.threads import in_threads
from neuralpolar.kernels.vectors.memory import workspace
from neuralpolar.kernels.walks import walk
from neuralpolar.models.prior import Prior
from neuralpolar.program.steps import every_leaf


def shaped_words(prior: Prior, thresholds: np.ndarray, u: Tensor) -> Tensor:
    """The walk of `policies.Shaper`, from u ``[frames, n]`` to codewords."""
    rows, n = u.contiguous().numpy(), u.shape[1]
    words, table = np.empty_like(rows), prior_table(prior, thresholds)
    plan = n, every_leaf(n), np.arange(n), channel_positions(n, "bit_reversed", u.device).numpy()

    def share(_: int, start: int, stop: int) -> None:
        room = workspace(2 * n * prior.width, np.float32), workspace(n, np.int8)
        walk.shape(table, plan, room, rows[start:stop], words[start:stop])

    in_threads(share, len(rows), LANES)
    return torch.from_numpy(words)
