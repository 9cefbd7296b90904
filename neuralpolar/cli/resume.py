"""`train resume=`: settings from a checkpoint."""

from pathlib import Path
from typing import Any

import torch

from neuralpolar.checks import InputError, first_line, one_of
from neuralpolar.cli.channels import Link, adopt_channel, open_link, title
from neuralpolar.cli.inputs import adopt_process
from neuralpolar.cli.job import Job
from neuralpolar.cli.restart import model_target, resumed_folder
from neuralpolar.formats.model_file import build, stored_process
from neuralpolar.models.learned import ARCHITECTURES
from neuralpolar.training.checkpoint_file import KEY, read_checkpoint
from neuralpolar.training.fit import CHECKPOINT


def last_checkpoint(job: Job) -> Path | None:
    """The checkpoint that `resume` means, unless that run ended before it wrote one."""
    folder = resumed_folder(job)
    if folder is None:
        return None
    path = folder / CHECKPOINT if folder.is_dir() or job.config["resume"] is True else folder
    if path.name == CHECKPOINT and not path.exists():
        job.config["resume"] = job.config["resume"] is True or str(path.parent)
        return None
    return path


def _checked(path: Path) -> dict[str, Any]:
    """The checkpoint's own entry. Nothing is allocated or run on its word."""
    content = read_checkpoint(path)
    stored = content[KEY]
    if "architecture" not in stored:
        raise InputError(f"{path} holds no decoder; resume from its folder")
    try:
        with torch.device("meta"):
            model = build(stored)
        model.load_state_dict(stored["best"]["weights"], assign=True)
        provenance = stored["provenance"]
        is_whole = {"seed", "teacher"} <= set(provenance) and all(
            isinstance(provenance[key], dict) for key in ("trainer", "channel")
        )
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {first_line(error)}") from None
    if not is_whole:
        raise InputError(f"{path} is damaged: it lacks its settings")
    return stored


def resumed(job: Job, path: Path) -> Link:
    """Take every setting that the user left alone from the checkpoint."""
    stored, config = _checked(path), job.config
    provenance = stored["provenance"]
    kind = ARCHITECTURES[one_of("architecture", stored["architecture"], ARCHITECTURES)]
    model = {"_target_": model_target(kind), **stored["options"]}
    chosen = [key for key in config["model"] if job.was_given(f"model.{key}")]
    chosen += ["_target_"] if job.was_given("model", exactly=True) else []
    for key in chosen:
        if config["model"][key] != model.get(key):
            raise InputError(f"{path} has model.{key}={model.get(key)}; resume cannot change that")
    config["model"] = model
    for key in "seed", "teacher":
        config[key] = config[key] if job.was_given(key) else provenance[key]
    for key, value in provenance["trainer"].items():
        if not job.was_given(f"trainer.{key}"):
            config["trainer"][key] = value
    for key in "optimizer", "dine_steps":
        if config["trainer"][key] != provenance["trainer"].get(key, 0):
            raise InputError(f"{path} has another trainer.{key}; resume cannot change that")
    adopt_process(job, str(path), stored_process(stored))
    if not job.was_given("out"):
        job.out = path.parent

    adopt_channel(job, str(path), provenance)
    link = open_link(config["channel"])
    if not link.is_described_by(provenance):
        raise InputError(f"{path} was trained on {title(provenance['channel'])}; resume needs that")
    link.check_unseen_by(str(path), provenance)
    if link.config.get("delay", 0) != provenance["channel"].get("delay", 0):
        raise InputError(f"{path} was trained with another channel.delay; resume needs that")
    return link
