"""`resume=`: taking up an earlier run from the settings in its folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neuralpolar import models
from neuralpolar.checks import InputError
from neuralpolar.cli.channels import BUILT_IN
from neuralpolar.cli.job import CONFIG, Job, stored_settings
from neuralpolar.cli.targets import check_harmless
from neuralpolar.models.learned import ARCHITECTURES

# These say where and how a run goes, not what it computes. They are never taken from a file.
_INCIDENTAL = ("out", "overwrite", "resume", "device", "imports")


def model_target(kind: type) -> str:
    """The `_target_` of a learned model's class."""
    module = "neuralpolar.models" if kind.__name__ in models.__all__ else kind.__module__
    return f"{module}.{kind.__name__}"


def resumed_folder(job: Job) -> Path | None:
    resume = job.config["resume"]
    if resume is None or resume is False:
        return None
    return job.out if resume is True else Path(str(resume)).expanduser()


def take_up(job: Job) -> bool:
    """Whether there is a run to continue. A named one gives every setting that is not given."""
    folder = resumed_folder(job)
    stored = stored_settings(folder) if folder else None
    if folder is None or job.config["resume"] is True:
        return stored is not None
    if stored is None:
        raise InputError(f"{folder} holds no run to resume; start it again")
    if job.was_given("out") and job.out.resolve() != folder.resolve():
        raise InputError(f"this run continues in {folder}; leave out out=")
    job.out = folder
    targets = {"channel": BUILT_IN, "model": set(map(model_target, ARCHITECTURES.values()))}
    for key, value in stored.items():
        if key not in job.config:
            raise InputError(f"{folder} holds the run of another command")
        if key in _INCIDENTAL or job.was_given(key, exactly=True):
            continue
        if key in targets:
            check_harmless(str(folder / CONFIG), key, value, targets[key])
        if isinstance(own := job.config[key], dict):
            if not isinstance(value, dict):
                raise InputError(f"{folder / CONFIG} is damaged: {key} is no group of keys")
            later = own if key in ("code", "trainer") else {}  # keys of later releases
            value = later | value | {k: v for k, v in own.items() if job.was_given(f"{key}.{k}")}
        job.take(key, value)
    job.seed_globals()
    return True


def check_unchanged(job: Job, *free: str) -> None:
    """Refuse to continue with other settings than those in the folder."""
    for key, before, now in differences(stored_settings(job.out) or {}, job.config):
        if key not in free:
            raise InputError(f"{job.out} was run with {key}={before}, not {now}; resume needs that")


def differences(first: dict, second: dict, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Among the keys that both settings have."""
    for key, value in first.items():
        other = second.get(key, value)
        if isinstance(value, dict) and isinstance(other, dict):
            yield from differences(value, other, f"{prefix}{key}.")
        elif value != other and f"{prefix}{key}" not in _INCIDENTAL:
            yield f"{prefix}{key}", value, other
