"""The rate that a model can achieve with uniform inputs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.channels.sources import Samples, Source
from neuralpolar.decoding.sweep import leaf_logits_against, sweep_block
from neuralpolar.models.base import Model, frames_at_once
from neuralpolar.models.trellis import TrellisModel, log_probability


@dataclass(frozen=True)
class Rate:
    """One minus the mean cross-entropy of the leaves, in bits: a lower bound on I(X; Y) / n."""

    value: float
    standard_error: float
    n: int
    frames: int


def cross_entropy(model: Model, samples: Samples) -> Tensor:
    """The mean cross-entropy of each frame's leaves, in bits."""
    n = samples.x.shape[1]
    if isinstance(model, TrellisModel):
        nats = -log_probability(model.embed(samples.y)[:, :n], samples.x)
    else:
        depths = sweep_block(model, samples.x, samples.y)
        nats = softplus(leaf_logits_against(model, depths)).sum(0)
    return nats / (n * math.log(2))


@torch.no_grad()
def information_rate(
    model: Model, source: Source, n: int, frames: int, generator: torch.Generator
) -> Rate:
    """Measure the rate on up to `frames` distinct blocks; at least two are needed."""
    batches = source.batches(frames, n, frames_at_once(model, n, generator.device), generator)
    rates = 1 - torch.cat([cross_entropy(model, samples) for samples in batches]).double()
    return Rate(rates.mean().item(), rates.std().item() / len(rates) ** 0.5, n, len(rates))
