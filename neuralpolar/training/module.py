"""The Lightning modules: what all training shares, and the training of a decoder."""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from neuralpolar.channels.sources import Samples, Source, Splits
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.evaluation.information_rate import Rate, cross_entropy, information_rate
from neuralpolar.formats import model_file
from neuralpolar.models.architectures import check_storable
from neuralpolar.models.base import Model, check_model, frames_at_once
from neuralpolar.models.received import Received
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import device_of
from neuralpolar.training.checkpoint_file import HEADER, KEY, read_checkpoint
from neuralpolar.training.closed_form import make_ready
from neuralpolar.training.distillation import Distillation
from neuralpolar.training.link import ChannelLike, Link, as_link
from neuralpolar.training.settings import Settings, preset, preset_name
from neuralpolar.training.soap import Soap
from neuralpolar.training.start import Start, layout_for, named_lengths, suited
from neuralpolar.training.step import Step

_LOG_EVERY = 20
# Behind an equaliser a rate may creep towards one for ever, by less than this.
_LEAST_GAIN = 1e-5


class Training(LightningModule):
    """Train on samples drawn on the device, and end with the weights that validated best.

    A step's samples follow from the seed, the step and the rank, so resuming is exact.
    An epoch is the steps between two validations. `prefix` goes before the curves' names.
    """

    def __init__(
        self, model: nn.Module, parts: Splits, settings: Settings, seed: int, prefix: str = ""
    ) -> None:
        super().__init__()
        self.model, self.parts, self.settings = model, parts, settings
        self.seed, self.prefix, self.keeps_best = seed, prefix, True
        self.best: Config = {"rate": -math.inf, "step": 0, "weights": None}
        self.history: dict[int, float] = {}
        self.earlier_seconds = 0.0
        self._place: tuple[int, ...] = (0,)
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time spent training, in this run and those that it resumes."""
        return self.earlier_seconds + time.perf_counter() - self._start

    @property
    def last_step(self) -> int:
        """A `Trainer`'s own limits come before the settings."""
        steps, epochs = self.trainer.max_steps, self.trainer.max_epochs or 0
        by_epochs = epochs * self.settings.validate_every if epochs > 0 else math.inf
        return int(min(steps if steps > 0 else self.settings.steps, by_epochs))

    def loss(self, generator: torch.Generator) -> Tensor:
        raise NotImplementedError

    def validate(self, source: Source, n: int, generator: torch.Generator) -> float:
        """A figure that is higher for better weights."""
        raise NotImplementedError

    def restore_best(self, checkpoint: Path | None = None) -> bool:
        """Take the best weights so far, if any. Other processes leave theirs in `checkpoint`."""
        if checkpoint and checkpoint.exists():
            self.on_load_checkpoint(read_checkpoint(checkpoint))
        if self.best["weights"] is not None:
            self.model.load_state_dict(self.best["weights"])
        return self.best["weights"] is not None

    def train_dataloader(self) -> "_Batches":
        return _Batches(self)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.settings.optimizer == "soap":
            return Soap(self.model.parameters(), self.settings.learning_rate)
        # In mixed precision Lightning refuses to clip the gradients of a fused optimiser.
        is_fused = "mixed" not in self.trainer.precision
        weights = self.model.parameters()
        return torch.optim.Adam(weights, self.settings.learning_rate, fused=is_fused)

    def on_train_start(self) -> None:
        self.train()  # an earlier stage leaves its part of the model in evaluation mode
        self._start = time.perf_counter()
        self.trainer.should_stop |= self._is_over()

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        """`batch` numbers the batches of one step, if their gradients are accumulated."""
        step = self.global_step
        learning_rate = self.settings.learning_rate_at(step, self.last_step)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = learning_rate
        self._place = self.global_rank, *([batch] if batch else [])
        generator = stream(self.seed, Purpose.TRAINING, self.device, step, *self._place)
        with self.parts.training.seeded_by(generator):
            loss = self.loss(generator)
        if step % _LOG_EVERY == 0 and not batch:
            self._record({"train/loss": loss.item(), "train/learning_rate": learning_rate})
        return loss

    def on_train_epoch_end(self) -> None:
        self._validate_and_keep_best()

    def _validate_and_keep_best(self) -> None:
        settings, source = self.settings, self.parts.design
        generator = stream(self.seed, Purpose.VALIDATION, self.device)
        self.model.eval()  # a user's model may have dropout
        with source.seeded_by(generator):
            trial = source, source.longest_block(settings.validation_n), generator
            verdict = self.validate(*trial), self._least_gain(*trial)
        self.model.train()
        rate, margin = self.trainer.strategy.broadcast(verdict)  # all ranks must stop together
        self.history[self.global_step] = rate
        if rate > self.best["rate"] + margin or not self.keeps_best:
            weights = copy.deepcopy(self.model.state_dict())
            self.best = {"rate": rate, "step": self.global_step, "weights": weights}
        self.trainer.should_stop |= self._is_over()

    def on_train_end(self) -> None:
        self.restore_best()

    def on_save_checkpoint(self, checkpoint: Config) -> None:
        progress = {"best": self.best, "seconds": self.seconds, "history": self.history}
        checkpoint[KEY] = HEADER | progress

    def on_load_checkpoint(self, checkpoint: Config) -> None:
        self.best, self.history = checkpoint[KEY]["best"], checkpoint[KEY].get("history", {})
        self.earlier_seconds, self._start = checkpoint[KEY]["seconds"], time.perf_counter()

    def _least_gain(self, source: Source, n: int, generator: torch.Generator) -> float:
        """What new weights must gain over the best so far, to count as better."""
        return 0

    def _is_over(self) -> bool:
        """Fresh samples cannot be overfitted, so only a recording stops early."""
        waited = (self.global_step - self.best["step"]) / self.settings.validate_every
        is_recording = math.isfinite(self.parts.design.frames_available(1))
        has_stalled = is_recording and waited >= self.settings.patience
        return has_stalled or self.global_step >= self.last_step

    def _record(self, values: dict[str, float]) -> None:
        if not all(map(math.isfinite, values.values())):
            raise InputError(
                f"training diverged by step {self.global_step}; lower trainer.learning_rate"
            )
        named = {self.prefix + key: value for key, value in values.items()}
        self.log_dict(named, logger=False, batch_size=1)  # for callbacks
        for logger in self.loggers:  # Lightning's own count of steps is one behind at a validation
            logger.log_metrics(named, self.global_step)


class _Batches:
    """The numbers of the batches up to the next validation.

    It has no length, so after a restart Lightning asks it, and not the checkpoint, what is left.
    """

    def __init__(self, training: Training) -> None:
        self.training = training

    def __iter__(self) -> Iterator[int]:
        step, every = self.training.global_step, self.training.settings.validate_every
        steps = max(1, min(every - step % every, self.training.last_step - step))
        return iter([*range(self.training.trainer.accumulate_grad_batches)] * steps)


class DecoderTraining(Training):
    """The Lightning module behind `train`, for a `Trainer` of your own.

    It draws its own batches, logs "train/loss" and "validation/information_rate", and ends with the
    weights that validated best. An epoch is the `validate_every` steps between two validations.
    Unlike `train`, it neither sizes a trellis nor finds a teacher.

    Args:
        model: A model with weights. An untrained one is fitted to the channel as in `train`.
        channel: A simulator, any callable x -> y, or a `Capture`.
        seed: Fixes the samples.
        teacher: A model whose posteriors replace the hard bits as targets.
        **settings: The `trainer` keys of the command, such as `batch_size` and `learning_rate`.

    Attributes:
        model: The model that is trained.

    Examples:
        >>> import lightning
        >>> module = npl.DecoderTraining(npl.models.MINE(), npl.channels.BSC(0.1))
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        >>> trainer = lightning.Trainer(max_steps=100, enable_checkpointing=False, **quiet)
        >>> trainer.fit(module)
        >>> round(trainer.callback_metrics["validation/information_rate"].item(), 2)
        0.53
    """

    model: Any

    def __init__(
        self,
        model: Model | Start,
        channel: ChannelLike | Link,
        *,
        seed: int = 0,
        teacher: Model | None = None,
        **settings: Any,
    ) -> None:
        # `train` gives a model that it has made ready itself.
        start = (
            model if isinstance(model, Start) else _start(model, channel, seed, teacher, settings)
        )
        parts = start.link.observed_by(start.model)
        if start.recipe.teacher and not start.recipe.teacher.fitted_receiver:
            parts = start.link.aligned_for(start.model)
        super().__init__(start.model, parts, start.settings, start.seed)
        self._recipe = start.recipe  # not the link, which other processes need not get
        self._step: Step | None = None

    def on_train_start(self) -> None:
        super().on_train_start()
        self._step = None
        if self._recipe.teacher:
            self._recipe.teacher.to(self.device)
        if not self.history and (self.model.fitted_receiver or self.model.shortener):
            self._validate_and_keep_best()

    def on_train_end(self) -> None:
        super().on_train_end()
        self._step = None  # with its graph and its samples

    def loss(self, generator: torch.Generator) -> Tensor:
        if self._step is None:
            self._step = Step(self.model, self.parts.training, self.settings, self.seed)
        recipe = self._recipe.after(self.history, self.last_step) if self.history else self._recipe
        return self._step(recipe.loss, generator, self.global_step, *self._place)

    def validate(self, source: Source, n: int, generator: torch.Generator) -> float:
        frames, model = self.settings.validation_frames, self.model
        rate = information_rate(model, source, n, frames, generator).information_rate
        self._record({"validation/information_rate": rate})
        return rate

    @torch.no_grad()
    def _least_gain(self, source: Source, n: int, generator: torch.Generator) -> float:
        """The margin for new weights: two standard errors, until they have beaten the equaliser."""
        if not (equaliser := self.model.fitted_receiver) or not self.history:
            return 0
        if self.best["step"]:
            return _LEAST_GAIN
        model, plain = self.model, Received(equaliser)
        size = frames_at_once(model, n, self.device)

        def gain(samples: Samples) -> Tensor:
            return cross_entropy(plain, samples) - cross_entropy(model, samples)

        gains = source.measured(gain, self.settings.validation_frames, n, size, generator)
        return _LEAST_GAIN + 2 * Rate.of(gains, n).information_rate_se

    def on_save_checkpoint(self, checkpoint: Config) -> None:
        super().on_save_checkpoint(checkpoint)
        with suppress(InputError):  # Lightning alone can resume any model
            check_storable(model := self.model)
            checkpoint[KEY] |= {**model_file.describe(model), "provenance": model.provenance}

    def on_load_checkpoint(self, checkpoint: Config) -> None:
        super().on_load_checkpoint(checkpoint)
        for key, value in checkpoint[KEY].get("provenance", {}).items():
            if key.startswith("dine_"):
                self.model.provenance[key] = value


def _start(
    model: Model, channel: ChannelLike | Link, seed: int, teacher: Model | None, settings: Config
) -> Start:
    """Make a model ready for a channel, as `train` would, for a `Trainer` of the user's own."""
    check_model(model)
    link, seed = as_link(channel).with_input(model.process), whole_number("seed", seed)
    link = named_lengths(link, settings)
    asked, device = Settings.of(**preset(preset_name(model)).settings | settings), device_of(model)
    layout = layout_for(link, model, teacher, stream(seed, Purpose.SET_UP, device))
    start = make_ready(suited(model, layout, model.process).to(device), link, asked, seed, teacher)
    return start.follow(Distillation(teacher)) if teacher else start
