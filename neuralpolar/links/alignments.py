"""A recording as each model's front end aligns it."""

from typing import cast

import numpy as np

from neuralpolar.checks import InputError
from neuralpolar.equalisers.receiver import Synchroniser
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.synchronisation.aligner import Aligner
from neuralpolar.links.synchronisation.front_end import FrontEnd


class Alignments:
    """The recording's own alignment, and the latest one that a model's front end has given.

    Args:
        aligner: What found the `default` alignment. OFDM has none, as it follows its own gains.
    """

    def __init__(self, default: Aligned, aligner: Aligner | None) -> None:
        self.default, self.aligner = default, aligner
        self._latest: dict[Synchroniser | None, Aligned] = {}

    def behind(self, front: Synchroniser | None) -> Aligned:
        """The recording behind a model's front end, or as it is if the model has none."""
        if front is not None and isinstance(front, FrontEnd) != bool(self.aligner):
            kind = "OFDM" if self.aligner else "a single carrier"
            raise InputError(f"the model was trained on {kind}, and this recording is not")
        if self.aligner and front not in self._latest:
            self._latest = {front: self._align(self.aligner, cast(FrontEnd | None, front))}
        return self._latest.get(front, self.default)

    def _align(self, aligner: Aligner, front: FrontEnd | None) -> Aligned:
        default, fitted = self.default, self.default.front_end
        if front:
            return default if fitted and fitted.is_like(front) else aligner.through(front, default)
        is_relabelled = not np.array_equal(default.sent.alphabet, aligner.as_labelled.alphabet)
        return aligner.plain() if fitted and (fitted.is_tracked or is_relabelled) else default
