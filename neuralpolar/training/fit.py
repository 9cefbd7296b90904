"""One training run."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.multiprocessing.spawn import ProcessException

from neuralpolar.checks import InputError, first_line
from neuralpolar.training.checkpoint_file import SafeCheckpointIO, read_checkpoint
from neuralpolar.training.module import DecoderTraining, Training
from neuralpolar.training.parallel import DataParallel, explained

CHECKPOINT = "last.ckpt"
LOGS = "tensorboard"
_CHATTY = ("lightning.pytorch", "lightning.fabric", "torch.multiprocessing.spawn")
Progress = Callable[[], AbstractContextManager[Callable[..., None]]]


def fit(
    training: Training,
    device: torch.device,
    out: Path,
    progress: Progress,
    checkpoint: Path | None = None,
    resume: Path | None = None,
) -> int:
    """Train, leave the model with its best weights, and return the number of steps taken.

    Args:
        progress: Opens a progress bar. With several devices it must be picklable.
        checkpoint: Where to save after each validation. Several devices need one.
        resume: A checkpoint to continue from.
    """
    settings, first = training.settings, device.index or 0
    count = settings.devices
    if resume:
        read_checkpoint(resume)
    reports = _Reports(progress, checkpoint, max(1, torch.get_num_threads() // count))
    with _without_advice():
        trainer = Trainer(
            accelerator=device.type,
            devices=count if device.type == "cpu" else list(range(first, first + count)),
            strategy="auto" if count == 1 else DataParallel(),
            max_steps=settings.steps,
            max_epochs=-1,
            gradient_clip_val=1.0,
            logger=TensorBoardLogger(out, LOGS, version="", default_hp_metric=False),
            callbacks=[reports],
            plugins=[SafeCheckpointIO(), LightningEnvironment()],
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=out,
        )
        try:
            trainer.fit(training, _Steps(settings.validate_every), ckpt_path=resume)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into a bare exit
                raise KeyboardInterrupt from None
            raise
        except ProcessException as error:
            raise explained(error) from None
        except Exception as error:
            if not resume or reports.has_started:
                raise
            raise InputError(f"{resume} is damaged: {first_line(error)}") from error
        finally:
            reports.close()
    steps = trainer.global_step
    if count > 1:  # the other processes leave their state only in the checkpoint
        assert checkpoint is not None
        saved = read_checkpoint(checkpoint if checkpoint.exists() else resume or checkpoint)
        training.on_load_checkpoint(saved)
        steps = saved["global_step"]
    training.model.load_state_dict(training.best["weights"])
    training.model.to(device).eval()
    return steps


def clear_curves(out: Path) -> None:
    """Remove an earlier run's curves, which TensorBoard would join to the new ones."""
    for curves in (out / LOGS).glob("events.out.tfevents.*"):
        curves.unlink()


class _Steps:
    """An epoch for Lightning, whose batches are only numbers. DDP would mangle a bare range."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))

    def __len__(self) -> int:
        return self.count


class _Reports(Checkpoint):
    """Show each step, and save after each validation."""

    def __init__(self, progress: Progress, checkpoint: Path | None, threads: int) -> None:
        self.progress, self.checkpoint, self.threads = progress, checkpoint, threads
        self.has_started = False
        self.show: Callable[..., None] | None = None
        self._open = ExitStack()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """It arrives in a new process, which is as quiet as the first and shares its threads."""
        vars(self).update(state)
        self._quiet = _without_advice()
        self._quiet.__enter__()
        torch.set_num_threads(self.threads)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.has_started = True
        if trainer.is_global_zero:
            self.show = self._open.enter_context(self.progress())

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        rate = pl_module.best["rate"]
        is_known = isinstance(pl_module, DecoderTraining) and math.isfinite(rate)
        if self.show:
            note = f"validation rate {rate:.4f}" if is_known else ""
            self.show(trainer.global_step, trainer.max_steps, note)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.checkpoint:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.close()

    def close(self) -> None:
        self._open.close()


@contextmanager
def _without_advice() -> Iterator[None]:
    """Hide Lightning's notes on hardware and data loaders, which do not apply here."""
    loggers = list(map(logging.getLogger, _CHATTY))
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
