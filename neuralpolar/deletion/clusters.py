"""The verdict on a decoded strand, and a second try if its reads are of the other strand."""

import math
from collections.abc import Callable

from torch import Tensor

from neuralpolar.channels.base import PADDING
from neuralpolar.codes.placement import Decisions, Stage, frozen_of
from neuralpolar.codes.polar import PolarCode, reencoded
from neuralpolar.deletion.drift_band import is_possible
from neuralpolar.deletion.letters import other_strand

# A shorter strand may look like its other one by chance.
_FEWEST_BITS = 48


def decode_clusters(
    code: PolarCode,
    letters: int,
    log_posteriors: Callable[[Tensor, Tensor], Tensor],
    walk: Stage,
    y: Tensor,
    frozen: Tensor,
) -> Decisions:
    """Decode clusters of reads, and decode the doubtful ones again as their reverse complements.

    Reads tell only whether they agree with each other. The code tells which way they all go.
    """

    def attempt(reads: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        messages, passed, _ = walk(reads, frozen)
        logs = log_posteriors(reencoded(code, messages, frozen)[None], reads)[0]
        is_read = (reads != PADDING).flatten(1).any(1)
        return messages, passed & is_possible(logs) & is_read, logs

    messages, passed, logs = attempt(y, frozen)
    # Whatever the reads, some codeword has about this log posterior by chance.
    chance = (code.k - code.n) * math.log(2)
    rows = (~passed | (logs < chance / 2)).nonzero()[:, 0]
    if letters > 2 and code.n >= _FEWEST_BITS and len(rows):
        again, passes, others = attempt(other_strand(y[rows]), frozen_of(frozen, rows))
        is_better = (passes & ~passed[rows]) | ((passes == passed[rows]) & (others > logs[rows]))
        messages[rows[is_better]], passed[rows[is_better]] = again[is_better], passes[is_better]
    return Decisions(messages, passed, y)
