"""The verdict on a decoded strand, and a second try if its reads are of the other strand."""

import math
from collections.abc import Callable
from typing import cast

from torch import Tensor

from neuralpolar.channels.base import PADDING
from neuralpolar.codes.polar import PolarCode
from neuralpolar.deletion.drift import DriftModel
from neuralpolar.deletion.drift_grid import is_possible
from neuralpolar.deletion.letters import other_strand
from neuralpolar.models.base import Model

# A shorter strand may look like its other one by chance.
_FEWEST_BITS = 48


def decode_clusters(
    code: PolarCode,
    model: Model,
    y: Tensor,
    frozen: Tensor,
    walk: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
) -> tuple[Tensor, Tensor]:
    """Reads tell only whether they agree with each other. The code tells which way they all go."""

    def tried(reads: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        messages, passed = walk(reads, values)
        words = code.encode(messages, values)
        logs = cast(DriftModel, model).log_posteriors(words[None], reads)[0]
        is_read = (reads != PADDING).flatten(1).any(1)
        return messages, passed & is_possible(logs) & is_read, logs

    messages, passed, logs = tried(y, frozen)
    if model.layout.bits_per_symbol == 1 or code.n < _FEWEST_BITS:
        return messages, passed
    # Whatever the reads, some codeword has about this log posterior by chance.
    chance = (code.k - code.n) * math.log(2)
    if len(rows := (~passed | (logs < chance / 2)).nonzero()[:, 0]):
        again, passes, others = tried(
            other_strand(y[rows]), frozen if len(frozen) == 1 else frozen[rows]
        )
        is_better = (passes & ~passed[rows]) | ((passes == passed[rows]) & (others > logs[rows]))
        messages[rows[is_better]], passed[rows[is_better]] = again[is_better], passes[is_better]
    return messages, passed
