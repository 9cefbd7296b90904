"""The one signature that all stages of a decoder share, so that any stage can wrap another."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Decisions(NamedTuple):
    """What a stage has decided for a batch of frames.

    Attributes:
        message: ``[frames, k]``.
        passed: ``[frames]``, false where a frame is known to be wrong.
        y: The outputs behind those. A stage that estimates the channel gives its observations.
    """

    message: Tensor
    passed: Tensor
    y: Tensor


# It takes the outputs with one frame a row, and frozen values with a row a frame or a single row.
Stage = Callable[[Tensor, Tensor], Decisions]


def frozen_of(frozen: Tensor, rows: slice | Tensor) -> Tensor:
    """The frozen values of some frames. A single row serves them all."""
    return frozen if frozen.shape[0] == 1 else frozen[rows]
