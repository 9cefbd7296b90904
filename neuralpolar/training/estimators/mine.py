"""See "Mutual Information Neural Estimation" by Belghazi and others."""

import torch
from torch import Tensor

from neuralpolar.channels.sources import Samples
from neuralpolar.models.mine import MINE
from neuralpolar.training.estimators.base import Variational, exponential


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
