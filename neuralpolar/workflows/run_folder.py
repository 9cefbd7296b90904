"""The folder in which a run keeps its settings and its results, and from which it resumes."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml

from neuralpolar.checks import Config, InputError, flag
from neuralpolar.files import PathLike, read_text, write_atomically, write_json
from neuralpolar.formats.migrations import upgraded

RESULT, CONFIG, CHECKPOINT = "result.json", "config.yaml", "last.ckpt"
# These say where and how a run goes, not what it computes. They are never taken from a file.
INCIDENTAL = ("out", "overwrite", "resume", "device", "imports", "metrics")


@dataclass(frozen=True)
class OutWithSettings(os.PathLike[str]):
    """An `out` with the settings to record there, in place of the workflow's account of them."""

    path: Path
    settings: Config

    def __fspath__(self) -> str:
        return str(self.path)


class RunFolder:
    """A run's `out`. If that is None, no method writes anything.

    Attributes:
        settings: What config.yaml gets: the command's, or else those given to `describe`.
    """

    def __init__(
        self, out: PathLike | None, overwrite: bool, seed: int, device: torch.device
    ) -> None:
        self.path = None if out is None else Path(out).expanduser()
        self.overwrite = flag("overwrite", overwrite)
        self.settings = out.settings if isinstance(out, OutWithSettings) else {}
        self._common = {"seed": seed, "device": str(device)}

    def file(self, name: str) -> Path | None:
        return self.path and self.path / name

    def remove(self, *names: str) -> None:
        for path in filter(None, map(self.file, names)):
            path.unlink(missing_ok=True)

    def describe(self, **settings: object) -> None:
        common = {"out": None, "overwrite": self.overwrite, **self._common}
        self.settings = self.settings or common | settings

    def check_free(self, products: Sequence[str] = (), continues: bool = False) -> None:
        """Refuse a folder that holds earlier results, unless they are continued or overwritten."""
        if not (path := self.path):
            return
        earlier = [name for name in (RESULT, *products) if (path / name).exists()]
        if (path / CONFIG).exists() and stored_settings(path) is None:
            earlier.append(CONFIG)  # the user's own, not that of a run that came to nothing
        if earlier and not (self.overwrite or continues):
            remedy = "overwrite=true" + " or resume=true" * ("resume" in self.settings)
            raise InputError(f"{path / earlier[0]} exists; choose another out=, or add {remedy}")
        if path.exists() and not path.is_dir():
            raise InputError(f"out={path} is a file, not a folder")

    def claim(self, products: Sequence[str] = (), continues: bool = False) -> None:
        """Check that the folder is free, and write the settings there."""
        self.describe()
        self.check_free(products, continues)
        if not continues:  # it must never stand beside another run's settings
            self.remove(RESULT)
        if self.path:
            settings = self.settings | {"out": str(self.path)}
            write_atomically(self.path / CONFIG, yaml.safe_dump(settings, sort_keys=False))

    def check_unchanged(self, *free: str) -> None:
        """Refuse to continue with other settings than those in the folder, but for the `free`."""
        for key, before, now in differences(stored_settings(self.path) or {}, self.settings):
            if key not in free:
                raise InputError(
                    f"{self.path} was run with {key}={before}, not {now}; resume needs that"
                )

    def report(self, result: Config) -> None:
        if self.path:
            write_json(self.path / RESULT, result | self._common)


def stored_settings(folder: PathLike | None) -> Config | None:
    """The settings of the run in a folder. None if there is none."""
    if not folder:
        return None
    try:
        stored = yaml.safe_load(read_text(Path(folder, CONFIG).expanduser(), "settings"))
    except Exception:
        return None
    match stored:
        case {"out": _, "overwrite": _, "seed": _, "device": _}:
            return dict(stored)
    return None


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
    """Each key that both settings have and in which they differ, with its two values."""
    for key, value in upgraded(first).items():
        other = upgraded(second).get(key, value)
        if isinstance(value, dict) and isinstance(other, dict):
            yield from differences(value, other, f"{prefix}{key}.")
        elif value != other and f"{prefix}{key}" not in INCIDENTAL:
            yield f"{prefix}{key}", value, other
