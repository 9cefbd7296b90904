"""`Scaled.scaled` in one pass, with no array in double precision."""

import numpy as np

from neuralpolar.backends.kernels.jit import kernel
from neuralpolar.backends.kernels.threads import in_threads

_VALUES_FOR_A_THREAD = 2**16


@kernel
def _scale(values: np.ndarray, moments: tuple, limit: float, out: np.ndarray) -> None:
    mean, scale = moments
    for row in range(len(values)):
        for column in range(len(mean)):
            value = (values[row, column] - mean[column]) / scale[column]
            out[row, column] = -limit if value < -limit else limit if value > limit else value


def scaled(values: np.ndarray, moments: tuple, limit: float) -> np.ndarray:
    """Rows in float32. `moments` is each column's mean and scale."""
    out = np.empty(values.shape, np.float32)

    def share(_: int, start: int, stop: int) -> None:
        _scale(values[start:stop], moments, limit, out[start:stop])

    in_threads(share, len(values), -(-_VALUES_FOR_A_THREAD // values.shape[1]))
    return out
