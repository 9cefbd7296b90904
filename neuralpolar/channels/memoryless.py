"""Discrete memoryless channels."""

import math

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels import base
from neuralpolar.channels.base import Channel
from neuralpolar.checks import probability

ERASURE = 2
_TINY = 1e-300


class DiscreteMemoryless(Channel):
    """A channel whose law is a table of P(y | x), indexed ``[y][x]``."""

    states = 1
    logit_table: Tensor

    def __init__(self, likelihoods: list[list[float]]) -> None:
        super().__init__()
        self.likelihoods, self.alphabet_size = likelihoods, len(likelihoods)
        table = base.log_ratio(torch.tensor(likelihoods, dtype=torch.float64))
        self.register_buffer("logit_table", table, persistent=False)

    def logits(self, y: Tensor) -> Tensor:
        return base.look_up(self.logit_table, y)

    def discrete_law(self) -> np.ndarray:
        return np.array(self.likelihoods).T


class BSC(DiscreteMemoryless):
    """The binary symmetric channel: each bit is flipped with probability `p`."""

    symmetric = True

    def __init__(self, p: float = 0.1) -> None:
        p = probability("p", p)
        super().__init__([[1 - p, p], [p, 1 - p]])
        self.p, self.log_bhattacharyya = p, math.log(max(4 * p * (1 - p), _TINY)) / 2

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        return (x ^ base.happens(self.p, x, generator)).float()


class AsymmetricErasure(DiscreteMemoryless):
    """A 0 is erased with probability `p0` and a 1 with probability `p1`. An erasure is output 2."""

    def __init__(self, p0: float = 0.4, p1: float = 0.8159) -> None:
        p0, p1 = probability("p0", p0), probability("p1", p1)
        super().__init__([[1 - p0, 0], [0, 1 - p1], [p0, p1]])
        self.p0, self.p1 = p0, p1
        self.symmetric = p0 == p1
        self.log_bhattacharyya = math.log(max(p0, _TINY)) if self.symmetric else None

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        draws = base.uniform_like(x, generator, base.precision_for([self.p0, self.p1]))
        erased = torch.where(x.bool(), draws < self.p1, draws < self.p0)
        return x.float().masked_fill(erased, ERASURE)


class BEC(AsymmetricErasure):
    """The binary erasure channel: each bit becomes output 2 with probability `p`."""

    def __init__(self, p: float = 0.5) -> None:
        p = probability("p", p)
        super().__init__(p, p)
        self.p = p
