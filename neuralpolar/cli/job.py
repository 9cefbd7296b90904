"""What every command has: checked common keys, a device, and a folder for its results."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from neuralpolar.checks import InputError, first_line, flag, whole_number
from neuralpolar.files import write_atomically, write_json
from neuralpolar.seeds import Purpose, seed_globals, stream

RESULT = "result.json"
CONFIG = "config.yaml"
_DEFAULTS = {"channel": "ising", "input": "uniform"}


class Job:
    """One run of a command.

    Attributes:
        config: The resolved settings as plain values. What a command changes here is recorded.
    """

    def __init__(self, config: DictConfig) -> None:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise InputError(f"{missing[0]} needs a value; add {missing[0]}=...")
        self.config = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        self.device = _device(self.config["device"])
        hydra = HydraConfig.get()
        self._given = [key.lstrip("+~").split("=")[0] for key in hydra.overrides.task]
        for group, default in _DEFAULTS.items():
            if hydra.runtime.choices.get(group) not in (None, default):
                self._given.append(group)  # an experiment chose it
        if self.config["out"] in (None, ""):
            raise InputError("out needs a value; add out=DIR")
        self.out = Path(str(self.config["out"])).expanduser()
        if hydra.mode == RunMode.MULTIRUN:
            self.out /= str(hydra.job.num)
        for name in filter(None, as_list("imports", self.config["imports"] or None)):
            imported("imports", str(name))
        self.seed_globals()

    def seed_globals(self) -> None:
        """For initial weights, and for users' channels that take no generator."""
        seed_globals(self.generator(Purpose.SET_UP))

    @property
    def seed(self) -> int:
        return whole_number("seed", self.config["seed"], 0, 2**32 - 1)

    def was_given(self, key: str, exactly: bool = False) -> bool:
        """Whether the command line sets `key` or, unless `exactly`, a key below it."""
        return key in self._given or (
            not exactly and any(given.startswith(f"{key}.") for given in self._given)
        )

    def take(self, key: str, value: Any) -> None:
        """Set a key as though the command line had."""
        self.config[key] = value
        self._given.append(key)

    def generator(self, purpose: Purpose, *place: int) -> torch.Generator:
        return stream(self.seed, purpose, self.device, *place)

    def target(self, *sources: Any) -> Path:
        """The file that `target` names, which must be new, unless it may be overwritten."""
        path = Path(str(self.config["target"])).expanduser()
        if path.exists() and not path.is_file():
            raise InputError(f"target={path} is a folder or a device; name a file")
        for source in (Path(str(source)).expanduser() for source in sources):
            if path.exists() and source.exists() and path.samefile(source):
                raise InputError(f"target={path} is also an input; choose another")
        if path.resolve() in ((self.out / name).resolve() for name in (RESULT, CONFIG)):
            raise InputError(f"target={path} is where this run's own report goes; choose another")
        if path.exists() and not flag("overwrite", self.config["overwrite"]):
            raise InputError(f"{path} exists; choose another target= or add overwrite=true")
        return path

    def start(self, products: Sequence[str], continues: bool = False) -> None:
        """Claim the folder. It may exist, but must not hold earlier results."""
        earlier = [name for name in (RESULT, *products) if (self.out / name).exists()]
        if (self.out / CONFIG).exists() and stored_settings(self.out) is None:
            earlier.append(CONFIG)  # the user's own, not that of a run that came to nothing
        if earlier and not (flag("overwrite", self.config["overwrite"]) or continues):
            remedy = "overwrite=true" + " or resume=true" * ("resume" in self.config)
            raise InputError(
                f"{self.out / earlier[0]} exists; choose another out=, or add {remedy}"
            )
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"out={self.out} is a file, not a folder")
        if not continues:  # it must never stand beside another run's settings
            (self.out / RESULT).unlink(missing_ok=True)
        self.config["out"] = str(self.out)
        write_atomically(self.out / CONFIG, OmegaConf.to_yaml(self.config))

    def report(self, result: dict[str, Any]) -> None:
        write_json(self.out / RESULT, {**result, "seed": self.seed, "device": str(self.device)})


def stored_settings(folder: Path) -> dict[str, Any] | None:
    """The settings of the run in a folder, with nothing in them resolved. None if there is none."""
    try:
        stored = OmegaConf.to_container(OmegaConf.load(folder / CONFIG), resolve=False)
    except Exception:
        return None
    is_ours = isinstance(stored, dict) and {"out", "overwrite", "seed", "device"} <= set(stored)
    return cast(dict[str, Any], stored) if is_ours else None


@contextmanager
def keys_of(group: str, keys: Any) -> Iterator[None]:
    """Name the config group in errors that start with one of its keys."""
    try:
        yield
    except InputError as error:
        key = str(error).split("=")[0].split(" ")[0]
        raise InputError(f"{group}.{error}" if key in keys else str(error)) from None


def imported(key: str, name: str) -> Any:
    """A module or something in one, which may live in the working directory."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}={name} cannot be imported: {first_line(error)}") from None


def as_list(name: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"{name}=[] is empty")
    return value if isinstance(value, list) else [value]


def _device(name: Any) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = str(name).partition(":")
    if name != "cpu" and not (kind == "cuda" and (name == kind or index.isdecimal())):
        raise InputError(f"device={name!r} is unknown; use auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        found = torch.cuda.device_count() or "no"
        raise InputError(f"device={name}, but PyTorch finds {found} CUDA GPU(s); use device=cpu")
    return torch.device(name)
