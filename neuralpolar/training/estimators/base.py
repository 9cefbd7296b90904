"""What an estimator offers, and the Donsker-Varadhan formula behind MINE and DINE."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from neuralpolar.channels.sources import Samples, Source
from neuralpolar.evaluation.information_rate import (
    Rate,
    cross_entropy,
    information_rate,
    input_entropy,
)
from neuralpolar.models.base import Model

_BITS_AT_ONCE = 2**14
_LARGEST_EXPONENT = 30.0


@dataclass(frozen=True)
class Score:
    """A batch's training loss, and each frame's information in bits per use."""

    loss: Tensor
    information: Tensor


class Estimator(nn.Module, ABC):
    @abstractmethod
    def score(self, samples: Samples, generator: torch.Generator | None) -> Score: ...

    @abstractmethod
    def rate(self, source: Source, n: int, frames: int, generator: torch.Generator) -> Rate:
        """The estimate on up to `frames` distinct blocks."""


class Variational(Estimator):
    """A sum of divergences, each estimated as E[T] - log E'[exp T] for its own potential T.

    The gradient of that logarithm is biased on a batch, and jumps with its largest term. Training
    replaces it by its tangent at 1. That has the same optimum, since T may shift by a constant.
    """

    signs: tuple[int, ...]

    @abstractmethod
    def moments(self, samples: Samples, generator: torch.Generator | None) -> Tensor:
        """``[potentials, 2, frames]``: the mean of T on the samples, and of exp T on references."""

    def bits_per_term(self) -> int:
        return 1

    def score(self, samples: Samples, generator: torch.Generator | None) -> Score:
        joint, reference = self.moments(samples, generator).unbind(1)
        return Score((reference - joint).mean(1).sum(), self._combined(joint.detach()))

    @torch.no_grad()
    def rate(self, source: Source, n: int, frames: int, generator: torch.Generator) -> Rate:
        measure, size = partial(self.moments, generator=generator), max(1, _BITS_AT_ONCE // n)
        joint, reference = (
            source.measured(measure, frames, n, size, generator).cpu().double().unbind(1)
        )
        # To first order in each frame's share, so that the frames give a standard error.
        scale = reference.mean(1, keepdim=True)
        return Rate.of(self._combined(joint - scale.log() - reference / scale + 1), n)

    def _combined(self, nats: Tensor) -> Tensor:
        signed = torch.stack([sign * row for sign, row in zip(self.signs, nats, strict=True)])
        return signed.sum(0) / (self.bits_per_term() * math.log(2))


def exponential(potential: Tensor) -> Tensor:
    return potential.clamp(max=_LARGEST_EXPONENT).exp()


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
