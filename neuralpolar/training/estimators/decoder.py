"""A learned decoder as an estimator."""

import torch

from neuralpolar.channels.sources import Samples, Source
from neuralpolar.evaluation.information_rate import (
    Rate,
    cross_entropy,
    information_rate,
    input_entropy,
)
from neuralpolar.models.base import Model
from neuralpolar.training.estimators.base import Estimator, Score


class DecoderRate(Estimator):
    """The input's entropy less the model's cross-entropy: a lower bound, whatever the weights."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def score(self, samples: Samples, generator: torch.Generator | None) -> Score:
        doubt = cross_entropy(self.model, samples)
        return Score(doubt.mean(), input_entropy(samples) - doubt.detach())

    def rate(self, source: Source, n: int, frames: int, generator: torch.Generator) -> Rate:
        return information_rate(self.model, source, n, frames, generator)
