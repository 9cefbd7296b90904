"""Models of the input alone, which Honda-Yamamoto coding walks beside the channel's model."""

import torch
from torch import Tensor

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.devices import moved
from neuralpolar.models.base import Model
from neuralpolar.models.strict import StrictTrellis
from neuralpolar.models.trellis import FLOOR, log_probability


def log_prior(law: Tensor, x: Tensor) -> Tensor:
    """The natural log of P(x) for bits ``[frames, n]``, under the process with this `law`."""
    steps = moved(law, x.device, torch.float32).clamp(min=FLOOR[torch.float32])
    return log_probability(steps.expand(*x.shape, -1, -1, -1), x)


class Prior(StrictTrellis):
    """The trellis of an input process, on which encoder and decoder draw the same shaping bits.

    The process starts afresh after every `block` bits, if that is given, and otherwise once a word.
    """

    def __init__(self, process: InputProcess, block: int | None = None) -> None:
        super().__init__(process.states)
        self.process, self.block = process, block

    def sections_for(self, n: int) -> Tensor:
        """Those that repeat along a word of n bits."""
        assert self.process
        sections = self.process.sections(self.block) if self.block else self.process.law(n)
        return sections.float().clamp(min=FLOOR[torch.float32])

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        """Only the shape of `y`, ``[frames, n]``, matters."""
        sections = moved(self.sections_for(y.shape[1]), y.device)
        blocks = sections.repeat(y.shape[1] // len(sections), 1, 1, 1)
        return blocks.expand(*y.shape, -1, -1, -1)

    def odds(self, embedding: Tensor) -> Tensor:
        """P(1) / P(0)."""
        weights = self.weights(embedding)
        return weights[..., 1] / weights[..., 0]


class Paired(Model):
    """A model and a prior as one model, whose embedding is theirs end to end.

    Its soft decision has one more axis: the model's logit, then the prior's odds.
    """

    def __init__(self, model: Model, prior: Prior) -> None:
        super().__init__()
        self.model, self.prior = model, prior
        self.width = model.width + prior.width

    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        embeddings = self.model.embed(y)
        self._shape, self._dtype = embeddings.shape[2:], embeddings.dtype
        return self._join(embeddings, self.prior.embed(embeddings.new_empty(embeddings.shape[:2])))

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        inner, prior = zip(self._split(left), self._split(right), strict=True)
        return self._join(self.model.check_node(*inner), self.prior.check_node(*prior))

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        (left, prior_left), (right, prior_right) = self._split(left), self._split(right)
        prior = self.prior.bit_node(prior_left, prior_right, bit)
        return self._join(self.model.bit_node(left, right, bit), prior)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        inner, prior = self._split(embedding)
        logits = self.model.soft_decision(inner).float()
        return torch.stack([logits, self.prior.odds(prior)], dim=-1)

    def prior_part(self, embedding: Tensor) -> Tensor:
        return self._split(embedding)[1]

    def _join(self, inner: Tensor, prior: Tensor) -> Tensor:
        return torch.cat([inner.reshape(*prior.shape[:-3], -1), prior.flatten(-3)], dim=-1)

    def _split(self, embedding: Tensor) -> tuple[Tensor, Tensor]:
        inner, prior = embedding.tensor_split([-self.prior.width], dim=-1)
        inner = inner.reshape(*inner.shape[:-1], *self._shape).to(self._dtype)
        return inner, prior.float().unflatten(-1, (2, self.prior.states, -1))
