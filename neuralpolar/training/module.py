"""The Lightning modules: what all training shares, and the training of a decoder."""

import copy
import math
import time
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from neuralpolar.channels.sources import Parts, Source
from neuralpolar.checks import InputError
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.formats.model_file import describe
from neuralpolar.models.learned import LearnedModel
from neuralpolar.seeds import Purpose, stream
from neuralpolar.training.checkpoint_file import HEADER, KEY
from neuralpolar.training.losses import batch_loss
from neuralpolar.training.settings import Settings
from neuralpolar.training.soap import Soap

_LOG_EVERY = 20


class Training(LightningModule):
    """Train on samples drawn on the device, and remember the weights that validate best.

    A step's samples follow from the seed, the step and the rank, so resuming is exact.
    An epoch is the steps between two validations. `prefix` goes before the curves' names.
    """

    def __init__(
        self, model: nn.Module, parts: Parts, settings: Settings, seed: int, prefix: str = ""
    ) -> None:
        super().__init__()
        self.model = model
        self.parts = parts
        self.settings = settings
        self.seed = seed
        self.prefix = prefix
        self.keeps_best = True
        self.best: dict[str, Any] = {"rate": -math.inf, "step": 0, "weights": None}
        self.earlier_seconds = 0.0
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time spent training, in this run and those that it resumes."""
        return self.earlier_seconds + time.perf_counter() - self._start

    def loss(self, generator: torch.Generator) -> Tensor:
        raise NotImplementedError

    def validate(self, source: Source, n: int, generator: torch.Generator) -> float:
        """A figure that is higher for better weights."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.settings.optimizer == "soap":
            return Soap(self.model.parameters(), self.settings.learning_rate)
        return torch.optim.Adam(self.model.parameters(), self.settings.learning_rate, fused=True)

    def on_train_start(self) -> None:
        self.train()  # an earlier stage leaves its part of the model in evaluation mode
        self._start = time.perf_counter()
        self.trainer.should_stop = self._has_stalled()

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        settings, step = self.settings, self.global_step
        learning_rate = settings.learning_rate_at(step)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = learning_rate
        generator = stream(self.seed, Purpose.TRAINING, self.device, step, self.global_rank)
        with self.parts.training.seeded_by(generator):
            loss = self.loss(generator)
        if step % _LOG_EVERY == 0:
            self._record({"train/loss": loss.item(), "train/learning_rate": learning_rate})
        return loss

    def on_train_epoch_end(self) -> None:
        settings, source = self.settings, self.parts.design
        generator = stream(self.seed, Purpose.VALIDATION, self.device)
        with source.seeded_by(generator):
            rate = self.validate(source, source.longest_block(settings.validation_n), generator)
        rate = self.trainer.strategy.broadcast(rate)  # all ranks must stop together
        if rate > self.best["rate"] or not self.keeps_best:
            weights = copy.deepcopy(self.model.state_dict())
            self.best = {"rate": rate, "step": self.global_step, "weights": weights}
        self.trainer.should_stop = self._has_stalled()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {**HEADER, "best": self.best, "seconds": self.seconds}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint[KEY]["best"]
        self.earlier_seconds, self._start = checkpoint[KEY]["seconds"], time.perf_counter()
        batches = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        if batches["is_last_batch"]:  # Lightning would add a step, and shift every later validation
            batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}

    def _has_stalled(self) -> bool:
        """Fresh samples cannot be overfitted, so only a recording stops early."""
        waited = (self.global_step - self.best["step"]) / self.settings.validate_every
        return (
            math.isfinite(self.parts.design.frames_available(1))
            and waited >= self.settings.patience
        )

    def _record(self, values: dict[str, float]) -> None:
        if not all(map(math.isfinite, values.values())):
            raise InputError(
                f"training diverged by step {self.global_step}; lower trainer.learning_rate"
            )
        if self.logger:
            self.logger.log_metrics(
                {self.prefix + key: value for key, value in values.items()}, self.global_step
            )


class DecoderTraining(Training):
    model: LearnedModel

    def __init__(
        self,
        model: LearnedModel,
        parts: Parts,
        settings: Settings,
        seed: int,
        teacher: LearnedModel | None = None,
    ) -> None:
        super().__init__(model, parts, settings, seed)
        self._teacher = (teacher,)  # in a tuple, it stays out of the checkpoint

    def on_train_start(self) -> None:
        super().on_train_start()
        if teacher := self._teacher[0]:
            teacher.to(self.device)

    def loss(self, generator: torch.Generator) -> Tensor:
        samples = self.parts.training.draw(self.settings.batch_size, self.settings.n, generator)
        return batch_loss(self.model, samples, *self._teacher)

    def validate(self, source: Source, n: int, generator: torch.Generator) -> float:
        frames = self.settings.validation_frames
        rate = information_rate(self.model, source, n, frames, generator).value
        self._record({"validation/information_rate": rate})
        return rate

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[KEY] |= {**describe(self.model), "provenance": self.model.provenance}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        stored = checkpoint[KEY]["provenance"]
        self.model.provenance |= {key: stored[key] for key in stored if key.startswith("dine_")}
