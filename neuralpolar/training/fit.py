"""One training run."""

import inspect
import logging
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch.multiprocessing.spawn import ProcessException

from neuralpolar.checks import Config, InputError, first_line
from neuralpolar.display import LOG
from neuralpolar.training.checkpoint_file import SafeCheckpointIO, read_checkpoint
from neuralpolar.training.module import Training
from neuralpolar.training.parallel import DataParallel, explained, placement
from neuralpolar.training.settings import Settings
from neuralpolar.training.tiles import given_threads

LOGS = "tensorboard"
_CHATTY = ("lightning.pytorch", "lightning.fabric", "torch.multiprocessing.spawn")
_LONG_HOURS = 0.25
Progress = Callable[[], AbstractContextManager[Callable[..., None]]]


def split_options(options: Config) -> tuple[Config, Config]:
    """Split `train`'s options into those of `Settings` and those of Lightning's `Trainer`."""
    settings = {key: value for key, value in options.items() if key in Settings.__annotations__}
    if stray := set(options) - set(settings) - set(inspect.signature(Trainer).parameters):
        raise InputError(
            f"{min(stray)} is neither an argument of Lightning's Trainer nor one of "
            + ", ".join(Settings.__annotations__)
        )
    return settings, {key: value for key, value in options.items() if key not in settings}


def fit(
    training: Training,
    device: torch.device,
    out: Path | None,
    progress: Progress,
    checkpoint: Path | None = None,
    resume: Path | None = None,
    **lightning: Any,
) -> int:
    """Train, leave the model with its best weights, and return the number of steps taken.

    Args:
        out: The folder for TensorBoard's curves.
        progress: Opens a progress bar. With several devices it must be picklable.
        checkpoint: Where to save after each validation.
        resume: A checkpoint to continue from.
        lightning: Arguments for the `Trainer`. Callbacks, loggers and plugins join ours.
    """
    count, (place, environment) = training.settings.devices, placement(training.settings, device)
    is_started = isinstance(strategy := place["strategy"], DataParallel) and strategy.is_started
    if resume:
        read_checkpoint(resume)

    def joined(key: str, *ours: object) -> list[Any]:
        theirs = lightning.pop(key, None)
        return [*(theirs if isinstance(theirs, list | tuple) else [theirs] * bool(theirs)), *ours]

    with _without_advice(), ExitStack() as stack:
        root = out
        # Our own processes leave their state only in a checkpoint. Slurm's must all save or none.
        if (count > 1 or is_started) and not out:
            root = Path(stack.enter_context(TemporaryDirectory()))
            checkpoint = root / "shared.ckpt"
        reports = _Reports(progress, checkpoint, max(1, given_threads() // count))
        stack.callback(reports.close)
        if threading.current_thread() is threading.main_thread():
            # After a Ctrl-C Lightning ignores the next ones, which a notebook would go on doing.
            handler = signal.getsignal(signal.SIGINT) or signal.default_int_handler
            stack.callback(signal.signal, signal.SIGINT, handler)
        curves = [TensorBoardLogger(out, LOGS, version="", default_hp_metric=False)] if out else []
        if lightning.get("logger") in (True, False) and not lightning.pop("logger"):
            curves = []
        arguments: Config = {
            **place,
            "max_steps": training.settings.steps,
            "max_epochs": -1,
            "gradient_clip_val": 1.0,
            "logger": joined("logger", *curves) or False,
            "callbacks": joined("callbacks", reports),
            "plugins": joined("plugins", SafeCheckpointIO(), environment),
            "default_root_dir": root,
            "enable_model_summary": False,
        }
        has_bar = any(isinstance(callback, ProgressBar) for callback in arguments["callbacks"])
        arguments["enable_progress_bar"] = has_bar
        trainer = Trainer(**arguments | lightning)
        try:
            trainer.fit(training, ckpt_path=resume)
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
        steps, left = trainer.global_step, None
        if count > 1 and not is_started:
            left = checkpoint if checkpoint and checkpoint.exists() else resume
            steps = read_checkpoint(left)["global_step"] if left else steps
        training.restore_best(left)
    training.model.to(device).eval()
    return steps


def clear_curves(out: Path | None) -> None:
    """Remove an earlier run's curves, which TensorBoard would join to the new ones."""
    for curves in (out / LOGS).glob("events.out.tfevents.*") if out else ():
        curves.unlink()


class _Reports(Checkpoint):
    """Show each step, and save after each validation."""

    def __init__(self, progress: Progress, checkpoint: Path | None, threads: int) -> None:
        self.progress, self.checkpoint, self.threads = progress, checkpoint, threads
        self.has_started = False
        self.show: Callable[..., None] | None = None
        self.times: dict[int, float] | None = {}
        self._open = ExitStack()

    def __setstate__(self, state: Config) -> None:
        """It arrives in a new process, which is as quiet as the first and shares its threads."""
        vars(self).update(state)
        self._quiet = _without_advice()
        self._quiet.__enter__()
        torch.set_num_threads(self.threads)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.has_started = True
        if trainer.is_global_zero:
            self.show = self._open.enter_context(self.progress())

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, *_: object, **__: object
    ) -> None:
        self._forecast(trainer, pl_module)
        rate = pl_module.best["rate"]
        is_known = not pl_module.prefix and math.isfinite(rate)
        if self.show:
            note = f"validation rate {rate:.4f}" if is_known else ""
            self.show(trainer.global_step, pl_module.last_step, note)

    def _forecast(self, trainer: Trainer, training: Training) -> None:
        """Warn of a long run on the CPU, by the second and third steps: the first one compiles."""
        if self.times is None or training.device.type != "cpu" or not trainer.is_global_zero:
            return
        self.times[trainer.global_step] = perf_counter()
        if len(self.times) == 3:
            each = min(later - earlier for earlier, later in pairwise(self.times.values()))
            self.times, hours = None, each * (training.last_step - trainer.global_step) / 3600
            if hours > _LONG_HOURS:
                LOG.warning(
                    "this will take about %s on the CPU; use a GPU, or fewer trainer.steps",
                    f"{hours:.1f} hours" if hours > 2 else f"{60 * hours:.0f} minutes",
                )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.checkpoint:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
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
