"""The rate that a model achieves, and whether it is as right as it is sure."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.backends.tensor.sweep import against, leaf_logits_against, sweep_block
from neuralpolar.channels.sources import Samples, Source
from neuralpolar.checks import Config, InputError
from neuralpolar.models.base import Model, frames_at_once
from neuralpolar.models.prior import log_prior
from neuralpolar.tensors import without_autocast

_TRIAL_BITS = 2**17
# A receiver that is within this many bits of a new one still fits the link.
STALE = 0.002
RETRAIN = "train it on this link, as by npl.train(link, model)"
# A model that overrates its logits by this many bits a bit loses much of its code's gain.
_OVERRATED = 0.06


@dataclass(frozen=True, repr=False)
class Rate:
    """An estimate of I(X; Y) / n in bits, from `frames` blocks."""

    information_rate: float
    information_rate_se: float
    n: int
    frames: int

    @classmethod
    def of(cls, values: Tensor, n: int) -> "Rate":
        """The mean of one value a block."""
        values = values.cpu().double()
        return cls(values.mean().item(), values.std().item() / len(values) ** 0.5, n, len(values))

    def reported(self) -> Config:
        return {
            "information_rate": self.information_rate,
            "information_rate_se": self.information_rate_se,
            "information_rate_n": self.n,
        }

    def __repr__(self) -> str:
        rate = f"{self.information_rate:.4f} +- {self.information_rate_se:.4f}"
        return f"{rate} bits per use ({self.frames} held-out blocks of {self.n})"


def input_entropy(samples: Samples) -> Tensor | float:
    """-log2 P(x) / n for each frame."""
    if samples.law is None:
        return samples.entropy
    return log_prior(samples.law, samples.x) / (-samples.x.shape[1] * math.log(2))


def cross_entropy(model: Model, samples: Samples) -> Tensor:
    """The mean cross-entropy of each frame's leaves, in bits."""
    if (log_posterior := model.log_posterior(samples.x, samples.y)) is None:
        depths = sweep_block(model, samples.x, samples.y)
        log_posterior = -softplus(leaf_logits_against(model, depths)).sum(0)
    return log_posterior / (-samples.x.shape[1] * math.log(2))


def frame_rates(model: Model, samples: Samples) -> Tensor:
    return input_entropy(samples) - cross_entropy(model, samples)


@torch.no_grad()
@without_autocast()
def information_rate(
    model: Model, source: Source, n: int, frames: int, generator: torch.Generator
) -> Rate:
    """The input's entropy less the leaves' cross-entropy, on two to `frames` distinct blocks."""
    size = frames_at_once(model, n, generator.device)
    return Rate.of(source.measured(partial(frame_rates, model), frames, n, size, generator), n)


def trial_rate(
    model: Model,
    source: Callable[[], Source],
    n: int,
    generator: torch.Generator,
    frames: int | None,
) -> float:
    """A rate by which to choose among models: minus infinity if one cannot read the link at all."""
    try:
        samples = source()
    except InputError:  # its front end finds no signal here
        return -math.inf
    with samples.seeded_by(generator):
        n = samples.longest_block(n)
        rate = information_rate(model, samples, n, frames or _TRIAL_BITS // n, generator)
    return -math.inf if math.isnan(rate.information_rate) else rate.information_rate


def misfit(logits: Tensor, bits: Tensor, least: float = 0) -> str | None:
    """A warning if logits ``[frames, n]`` are far too sure, and promise `least` or more."""
    logits = logits.clamp(-30, 30)
    lost = softplus(against(logits, bits)).mean(1) / math.log(2)
    expected = (softplus(logits) - logits * logits.sigmoid()).mean(1) / math.log(2)
    excess = lost - expected
    is_overrated = excess.mean() > _OVERRATED + 2 * excess.std() / len(excess) ** 0.5
    if 1 - expected.mean() < least or not is_overrated:
        return None
    promised, delivered = 1 - expected.mean(), 1 - lost.mean()
    return f"its logits promise {promised:.2f} bits per bit and deliver {delivered:.2f}; {RETRAIN}"
