"""The Lightning module."""

import copy
import math
import time
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from neuralpolar.channels.sources import Parts
from neuralpolar.checks import InputError
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.io.model_file import describe
from neuralpolar.models.learned import LearnedModel
from neuralpolar.seeds import Purpose, stream
from neuralpolar.training.checkpoint_file import HEADER, KEY
from neuralpolar.training.losses import training_loss
from neuralpolar.training.settings import Settings
from neuralpolar.training.soap import Soap

_LOG_EVERY = 20


class DecoderTraining(LightningModule):
    """Train on samples drawn on the device, and remember the weights that validate best.

    A step's samples follow from the seed, the step and the rank, so resuming is exact.
    An epoch is the steps between two validations.
    """

    def __init__(
        self,
        model: LearnedModel,
        parts: Parts,
        settings: Settings,
        seed: int,
        teacher: LearnedModel | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.parts = parts
        self.settings = settings
        self.seed = seed
        self._teacher = (teacher,)  # in a tuple, it stays out of the checkpoint
        self.best: dict[str, Any] = {"rate": -math.inf, "step": 0, "weights": None}
        self._earlier_seconds = 0.0
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time spent training, in this run and those that it resumes."""
        return self._earlier_seconds + time.perf_counter() - self._start

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.settings.optimizer == "soap":
            return Soap(self.model.parameters(), self.settings.learning_rate)
        return torch.optim.Adam(self.model.parameters(), self.settings.learning_rate, fused=True)

    def on_train_start(self) -> None:
        self._start = time.perf_counter()

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        settings, step = self.settings, self.global_step
        learning_rate = settings.learning_rate_at(step)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = learning_rate
        generator = stream(self.seed, Purpose.TRAINING, self.device, step, self.global_rank)
        samples = self.parts.training.draw(settings.batch_size, settings.n, generator)
        loss = training_loss(self.model, samples, *self._teacher)
        if step % _LOG_EVERY == 0:
            self._record({"train/loss": loss.item(), "train/learning_rate": learning_rate})
        return loss

    def on_train_epoch_end(self) -> None:
        settings, source = self.settings, self.parts.design
        generator = stream(self.seed, Purpose.VALIDATION, self.device)
        n = source.longest_block(settings.validation_n)
        rate = information_rate(self.model, source, n, settings.validation_frames, generator).value
        self._record({"validation/information_rate": rate})
        if rate > self.best["rate"]:
            weights = copy.deepcopy(self.model.state_dict())
            self.best = {"rate": rate, "step": self.global_step, "weights": weights}
        # Fresh samples cannot be overfitted, so only a recording stops early.
        waited = (self.global_step - self.best["step"]) / settings.validate_every
        if math.isfinite(source.frames_available(n)) and waited >= settings.patience:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {
            **HEADER,
            **describe(self.model),
            "provenance": self.model.provenance,
            "best": self.best,
            "seconds": self.seconds,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint[KEY]["best"]
        self._earlier_seconds = checkpoint[KEY]["seconds"]

    def _record(self, values: dict[str, float]) -> None:
        if not all(map(math.isfinite, values.values())):
            raise InputError(
                f"training diverged by step {self.global_step}; lower trainer.learning_rate"
            )
        if self.logger:
            self.logger.log_metrics(values, self.global_step)
