"""A command's settings, and those that every command has."""

import sys
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from neuralpolar.checks import Config, InputError, as_list, first_line
from neuralpolar.cli.overrides import PATH_KEYS
from neuralpolar.files import new_file
from neuralpolar.seeds import Purpose, seed_globals
from neuralpolar.workflows.run_folder import CONFIG, RESULT, OutWithSettings
from neuralpolar.workflows.task import Task

ARRAY_KEYS = "key", "columns", "dtype", "transpose"
_DEFAULTS = {"channel": "ising", "input": "uniform", "model": "auto"}


class Job:
    """One command line.

    Attributes:
        config: The resolved settings as plain values. What a command changes here is recorded.
    """

    def __init__(self, config: DictConfig) -> None:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise InputError(f"{missing[0]} needs a value; add {missing[0]}=...")
        self.config = cast(Config, OmegaConf.to_container(config, resolve=True))
        hydra = HydraConfig.get()
        chosen = (key for key in hydra.overrides.task if key != "model=auto")  # it leaves it open
        self._given = [key.lstrip("+~").split("=")[0] for key in chosen]
        for group, default in _DEFAULTS.items():
            if hydra.runtime.choices.get(group) not in (None, default):
                self._given.append(group)  # an experiment chose it
        if self.config["out"] in (None, ""):
            raise InputError("out needs a value; add out=DIR")
        for key in PATH_KEYS:
            if type(value := OmegaConf.select(config, key)) in (int, float):
                raise InputError(f"a config gives {key} as the number {value}; quote a path there")
        self.out = Path(self.config["out"]).expanduser()
        if hydra.mode == RunMode.MULTIRUN:
            self.out /= str(hydra.job.num)
        resume = self.config.get("resume")
        self.resume = bool(resume) if isinstance(resume, bool | None) else str(resume)
        for name in filter(None, as_list("imports", self.config["imports"] or None)):
            imported("imports", str(name))
        self.seed_globals()

    def seed_globals(self) -> None:
        """For users' channels that draw their own parameters."""
        seed_globals(self.task().generator(Purpose.SET_UP))

    def was_given(self, key: str, exactly: bool = False) -> bool:
        """Whether the command line sets `key` or, unless `exactly`, a key below it."""
        is_group = not exactly and any(name.startswith(f"{key}.") for name in self._given)
        return key in self._given or is_group

    def take(self, key: str, value: object) -> None:
        """Set a key as though the command line had."""
        self.config[key] = value
        self._given.append(key)

    def keys(self, *names: str) -> Config:
        return {name: self.config[name] for name in names}

    def common(self) -> Config:
        """The arguments that every workflow with a folder takes."""
        out = OutWithSettings(self.out, self.config)
        return self.keys("seed", "device", "overwrite") | {"out": out}

    def task(self) -> Task:
        return Task(**self.common())

    def files(self, *inputs: object) -> tuple[str, Path]:
        """`source` and `target`, once it is clear that the target and the report may be written."""
        source = str(self.config.get("source"))
        target = new_file(str(self.config["target"]), self.config["overwrite"], source, *inputs)
        if target.resolve() in ((self.out / name).resolve() for name in (RESULT, CONFIG)):
            raise InputError(f"target={target} is where this run's own report goes; choose another")
        self.task().folder.check_free()
        return source, target

    def report(self, result: Config) -> None:
        (folder := self.task().folder).claim()
        folder.report(result)


@contextmanager
def keys_of(group: str, keys: Container[str]) -> Iterator[None]:
    """Name the config group in errors that start with one of its keys."""
    try:
        yield
    except InputError as error:
        key = str(error).split("=")[0].split(" ")[0]
        error.args = (f"{group}.{error}" if key in keys else str(error),)
        raise


def imported(key: str, name: str) -> Any:
    """A module or something in one, which may live in the working directory."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}={name} cannot be imported: {first_line(error)}") from None
