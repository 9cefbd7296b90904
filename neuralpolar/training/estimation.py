"""The Lightning module that trains an estimator, and with it an input process."""

from typing import cast

import torch
from torch import Tensor, nn

from neuralpolar.channels.sources import Simulation, Source, Splits
from neuralpolar.training.estimators import Estimator
from neuralpolar.training.input_policy import InputPolicy
from neuralpolar.training.module import Training
from neuralpolar.training.settings import Settings

_COMMON = {"batch_size": 32, "n": 32, "learning_rate": 0.02, "validate_every": 100}
_COMMON |= {"validation_n": 256, "validation_frames": 32, "test_frames": 2}
SETTINGS = {
    "mine": Settings.of(**_COMMON | {"steps": 2000, "n": 128, "learning_rate": 0.01}),
    "dine": Settings.of(**_COMMON | {"steps": 1500, "learning_rate": 0.005}, optimizer="soap"),
    "decoder": Settings.of(**_COMMON, steps=3000),
}
# The peak step of the input's logits.
INPUT_STEP = 0.04


class EstimatorTraining(Training):
    """A `policy` draws the inputs, and climbs the estimate while that is being learned."""

    def __init__(
        self,
        name: str,
        estimator: Estimator,
        parts: Splits,
        settings: Settings,
        seed: int,
        policy: InputPolicy | None = None,
    ) -> None:
        learner = nn.ModuleList([estimator, policy] if policy else [estimator])
        super().__init__(learner, parts, settings, seed, f"{'input' if policy else name}/")
        self.estimator, self.policy = estimator, policy
        self.keeps_best = policy is None

    def loss(self, generator: torch.Generator) -> Tensor:
        size, source = (self.settings.batch_size, self.settings.n), self.parts.training
        if self.policy is None:
            return self.estimator.score(source.draw(*size, generator), generator).loss
        samples = self.policy.draw(cast(Simulation, source), *size, generator)
        score = self.estimator.score(samples, generator)
        return score.loss + self.policy.loss(samples, score.information)

    @torch.no_grad()
    def validate(self, source: Source, n: int, generator: torch.Generator) -> float:
        if self.policy and source.channel:
            source = Simulation(source.channel, self.policy.process())
        frames = self.settings.validation_frames
        samples = source.some(frames, n, generator)
        score = self.estimator.score(samples, generator)
        self._record({"validation/information_rate": score.information.mean().item()})
        return -score.loss.item()  # an estimate that is no bound may rise as it gets worse
