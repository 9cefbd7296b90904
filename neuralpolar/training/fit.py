"""One training run."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from neuralpolar.training.checkpoint_file import SafeCheckpointIO
from neuralpolar.training.module import DecoderTraining, Training

CHECKPOINT = "last.ckpt"
LOGS = "tensorboard"


def fit(
    training: Training,
    device: torch.device,
    out: Path,
    resume: Path | None,
    advance: Callable[[int, float], None],
) -> int:
    """Train, leave the model with its best weights, and return the number of steps taken.

    `advance` is told each step's number, and the best validated rate so far. Only a decoder is
    checkpointed.
    """
    settings = training.settings
    with _without_advice():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_steps=settings.steps,
            max_epochs=-1,
            gradient_clip_val=1.0,
            logger=TensorBoardLogger(out, LOGS, version="", default_hp_metric=False),
            callbacks=[_Reports(advance, out / CHECKPOINT)],
            plugins=[SafeCheckpointIO(), LightningEnvironment()],
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=out,
        )
        try:
            trainer.fit(training, range(settings.validate_every), ckpt_path=resume)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into a bare exit
                raise KeyboardInterrupt from None
            raise
    training.model.load_state_dict(training.best["weights"])
    training.model.to(device).eval()
    return trainer.global_step


def clear_curves(out: Path) -> None:
    """Remove an earlier run's curves, which TensorBoard would join to the new ones."""
    for curves in (out / LOGS).glob("events.out.tfevents.*"):
        curves.unlink()


class _Reports(Checkpoint):
    """Report each step, and save a decoder after each validation."""

    def __init__(self, advance: Callable[[int, float], None], checkpoint: Path) -> None:
        self.advance = advance
        self.checkpoint = checkpoint

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if isinstance(pl_module, DecoderTraining):
            trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self.advance(trainer.global_step, pl_module.best["rate"])


@contextmanager
def _without_advice() -> Iterator[None]:
    """Hide Lightning's notes on hardware and data loaders, which do not apply here."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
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
