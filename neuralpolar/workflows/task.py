"""What every workflow has: a seed, a device, and perhaps a folder for its results."""

import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml

from neuralpolar import display
from neuralpolar.checks import InputError, flag, whole_number
from neuralpolar.devices import as_device
from neuralpolar.files import PathLike, read_text, write_atomically, write_json
from neuralpolar.seeds import Purpose, stream
from neuralpolar.training.link import upgraded

RESULT, CONFIG, CHECKPOINT = "result.json", "config.yaml", "last.ckpt"
# These say where and how a run goes, not what it computes. They are never taken from a file.
INCIDENTAL = ("out", "overwrite", "resume", "device", "imports", "metrics")


@dataclass(frozen=True)
class Recorded(os.PathLike[str]):
    """An `out` with the settings to record there, in place of the workflow's account of them."""

    path: Path
    settings: dict[str, Any]

    def __fspath__(self) -> str:
        return str(self.path)


class Task:
    """One call of a workflow. Without `out` it writes nothing.

    Attributes:
        settings: What `config.yaml` gets: the caller's, if `out` is `Recorded`.
    """

    def __init__(
        self,
        seed: int = 0,
        device: Any = "auto",
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: bool = True,
    ) -> None:
        self.seed, self.device = whole_number("seed", seed, 0, 2**32 - 1), as_device(device)
        self.out = None if out is None else Path(out).expanduser()
        self.overwrite = flag("overwrite", overwrite)
        self.shows_progress = flag("progress", progress)
        self.progress = partial(display.progress, is_wanted=progress)
        self.settings = out.settings if isinstance(out, Recorded) else {}

    def of_rank(self, overall: int, local: int) -> "Task":
        """For one of several processes that do the same. Only the first writes and shows."""
        own = copy.copy(self)
        if self.device.type == "cuda":
            own.device = as_device(f"cuda:{(self.device.index or 0) + local}")
        if overall:
            own.out = None
            own.progress = partial(display.progress, is_wanted=False)
        return own

    def generator(self, purpose: Purpose, *place: int) -> torch.Generator:
        return stream(self.seed, purpose, self.device, *place)

    def path(self, name: str) -> Path | None:
        return self.out and self.out / name

    def remove(self, *names: str) -> None:
        for path in filter(None, map(self.path, names)):
            path.unlink(missing_ok=True)

    def describe(self, **settings: Any) -> None:
        common = {"overwrite": self.overwrite, "seed": self.seed, "device": str(self.device)}
        self.settings = self.settings or {"out": None, **common, **settings}

    def check_free(self, products: Sequence[str] = (), continues: bool = False) -> None:
        """The folder may exist, but must not hold earlier results."""
        if not self.out:
            return
        earlier = [name for name in (RESULT, *products) if (self.out / name).exists()]
        if (self.out / CONFIG).exists() and stored_settings(self.out) is None:
            earlier.append(CONFIG)  # the user's own, not that of a run that came to nothing
        if earlier and not (self.overwrite or continues):
            remedy = "overwrite=true" + " or resume=true" * ("resume" in self.settings)
            raise InputError(
                f"{self.out / earlier[0]} exists; choose another out=, or add {remedy}"
            )
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"out={self.out} is a file, not a folder")

    def start(self, products: Sequence[str] = (), continues: bool = False) -> None:
        """Claim the folder."""
        self.describe()
        self.check_free(products, continues)
        if not continues:  # it must never stand beside another run's settings
            self.remove(RESULT)
        if self.out:
            settings = self.settings | {"out": str(self.out)}
            write_atomically(self.out / CONFIG, yaml.safe_dump(settings, sort_keys=False))

    def check_unchanged(self, *free: str) -> None:
        """Refuse to continue with other settings than those in the folder."""
        for key, before, now in differences(stored_settings(self.out) or {}, self.settings):
            if key not in free:
                raise InputError(
                    f"{self.out} was run with {key}={before}, not {now}; resume needs that"
                )

    def report(self, result: dict[str, Any]) -> None:
        if self.out:
            write_json(self.out / RESULT, {**result, "seed": self.seed, "device": str(self.device)})


def stored_settings(folder: PathLike | None) -> dict[str, Any] | None:
    """The settings of the run in a folder. None if there is none."""
    try:
        stored = folder and yaml.safe_load(read_text(Path(folder, CONFIG).expanduser(), "settings"))
    except Exception:
        return None
    is_ours = isinstance(stored, dict) and {"out", "overwrite", "seed", "device"} <= set(stored)
    return dict(stored or {}) if is_ours else None


def resumed_folder(resume: PathLike | bool | None, out: PathLike | None) -> Path | None:
    """The folder of the run to continue. True means the run in `out`, if there is one."""
    if resume is True and out is None:
        raise InputError("resume=True continues the run in out=; give that too")
    if resume is None or isinstance(resume, bool):
        return Path(out).expanduser() if resume and out and stored_settings(out) else None
    folder = Path(resume).expanduser()
    folder = folder.parent if folder.name == CHECKPOINT else folder
    if stored_settings(folder) is None:
        raise InputError(f"{folder} holds no run to resume; start it again")
    if out is not None and Path(out).expanduser().resolve() != folder.resolve():
        raise InputError(f"this run continues in {folder}; leave out out=")
    return folder


def differences(first: dict, second: dict, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Among the keys that both settings have."""
    for key, value in upgraded(first).items():
        other = upgraded(second).get(key, value)
        if isinstance(value, dict) and isinstance(other, dict):
            yield from differences(value, other, f"{prefix}{key}.")
        elif value != other and f"{prefix}{key}" not in INCIDENTAL:
            yield f"{prefix}{key}", value, other
