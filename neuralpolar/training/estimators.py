"""Estimates of the information rate from samples: a decoder's own, MINE and DINE.

See "Mutual Information Neural Estimation" by Belghazi and others, and "Neural Estimation and
Optimization of Directed Information over Continuous Spaces" by Tsur, Aharoni, Goldfeld and
Permuter. Both rest on the Donsker-Varadhan formula.
"""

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
from neuralpolar.models.learned import EmbeddingNetwork
from neuralpolar.models.mine import MINE
from neuralpolar.models.nsc import normalised
from neuralpolar.models.perceptron import Perceptron

_BITS_AT_ONCE = 2**14
_LARGEST_EXPONENT = 30.0
_HIDDEN = 48
_REFERENCES = 4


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
        moments = source.measured(measure, frames, n, size, generator)
        joint, reference = moments.cpu().double().unbind(1)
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
        entropy = cross_entropy(self.model, samples)
        return Score(entropy.mean(), input_entropy(samples) - entropy.detach())

    def rate(self, source: Source, n: int, frames: int, generator: torch.Generator) -> Rate:
        return information_rate(self.model, source, n, frames, generator)


class MutualInformation(Variational):
    """The information between one input bit and the outputs that the model reads for it."""

    signs = (1,)

    def __init__(self, model: MINE) -> None:
        super().__init__()
        self.model = model

    def moments(self, samples: Samples, generator: torch.Generator | None) -> Tensor:
        zero, one = self.model.reader(samples.y)[:, : samples.x.shape[1]].unbind(-1)
        x = samples.x.to(zero.dtype)
        # With two input values, the mean over all shuffles of y needs no shuffle.
        shuffled = torch.lerp(exponential(zero), exponential(one), x.mean())
        return torch.stack([torch.lerp(zero, one, x), shuffled]).mean(2)[None]


class DirectedInformation(Variational):
    """How much better the inputs and past outputs predict an output than past outputs alone.

    Both potentials compare the true output with references. These are outputs from other times
    and frames, so they suit discrete, real and complex channels alike.

    Args:
        reader: Embeds each output, as E does in `nsc`. A window would leak the future.
    """

    signs = (1, -1)

    def __init__(self, reader: EmbeddingNetwork) -> None:
        super().__init__()
        self.reader = reader
        bits = self.bits_per_term()
        self.with_inputs = _Potential(bits * reader.features, bits)
        self.without_inputs = _Potential(bits * reader.features, 0)

    def bits_per_term(self) -> int:
        return self.reader.layout.bits_per_symbol

    def moments(self, samples: Samples, generator: torch.Generator | None) -> Tensor:
        frames, bits = len(samples.x), self.bits_per_term()
        symbols = samples.x.shape[1] // bits
        outputs = normalised(self.reader(samples.y[:, :symbols])).reshape(frames, symbols, -1)
        inputs = 1 - 2 * samples.x[:, : symbols * bits].reshape(frames, symbols, bits).to(outputs)
        shape = _REFERENCES, frames, symbols
        places = torch.randint(frames * symbols, shape, generator=generator, device=inputs.device)
        informed = self.with_inputs(inputs, outputs, places)
        potentials = torch.stack([informed, self.without_inputs(inputs[..., :0], outputs, places)])
        references = exponential(potentials[:, 1:]).mean((1, 3))
        return torch.stack([potentials[:, 0].mean(2), references], dim=1)


class _Potential(nn.Module):
    """T(present input, output | the past). Only true outputs ever enter the recurrent state."""

    def __init__(self, features: int, inputs: int) -> None:
        super().__init__()
        self.history = nn.GRU(inputs + features, _HIDDEN, batch_first=True)
        self.context = nn.Linear(_HIDDEN + inputs, _HIDDEN)
        self.output = nn.Linear(features, _HIDDEN, bias=False)
        self.head = Perceptron(_HIDDEN, _HIDDEN, 1, 1)

    def forward(self, inputs: Tensor, outputs: Tensor, places: Tensor) -> Tensor:
        """``[1 + references, frames, symbols]``: T of the true outputs, then of the references."""
        states, _ = self.history(torch.cat([inputs, outputs], dim=-1))
        before = nn.functional.pad(states, (0, 0, 1, -1))
        true_outputs = self.output(outputs)
        references = nn.functional.embedding(places, true_outputs.flatten(0, 1))
        candidates = torch.cat([true_outputs[None], references])
        context = self.context(torch.cat([before, inputs], dim=-1))
        return self.head(nn.functional.silu(context + candidates))[..., 0]
