"""What every command has: checked common keys, a device, and a folder for its results."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from neuralpolar.checks import InputError, flag, whole_number
from neuralpolar.io.files import write_atomically, write_json
from neuralpolar.seeds import Purpose, stream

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
            if hydra.runtime.choices.get(group, default) != default:
                self._given.append(group)  # an experiment chose it
        if self.config["out"] in (None, ""):
            raise InputError("out needs a value; add out=DIR")
        self.out = Path(str(self.config["out"])).expanduser()
        if hydra.mode == RunMode.MULTIRUN:
            self.out /= str(hydra.job.num)
        # For initial weights, and for users' channels that take no generator.
        seed = self.generator(Purpose.SET_UP).initial_seed()
        torch.manual_seed(seed)
        np.random.seed(seed)
        random.seed(seed)

    @property
    def seed(self) -> int:
        return whole_number("seed", self.config["seed"], 0, 2**32 - 1)

    def was_given(self, key: str, exactly: bool = False) -> bool:
        """Whether the command line sets `key` or, unless `exactly`, a key below it."""
        return key in self._given or (
            not exactly and any(given.startswith(f"{key}.") for given in self._given)
        )

    def generator(self, purpose: Purpose) -> torch.Generator:
        return stream(self.seed, purpose, self.device)

    def start(self, products: Sequence[str], continues: bool = False) -> None:
        """Claim the folder. It may exist, but must not hold earlier results."""
        earlier = [name for name in (RESULT, *products) if (self.out / name).exists()]
        if earlier and not (flag("overwrite", self.config["overwrite"]) or continues):
            raise InputError(
                f"{self.out / earlier[0]} exists; choose another out= or add overwrite=true"
            )
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"out={self.out} is a file, not a folder")
        self.config["out"] = str(self.out)
        write_atomically(self.out / CONFIG, OmegaConf.to_yaml(self.config))

    def report(self, result: dict[str, Any]) -> None:
        write_json(self.out / RESULT, {**result, "seed": self.seed, "device": str(self.device)})


@contextmanager
def keys_of(group: str, keys: Any) -> Iterator[None]:
    """Name the config group in errors that start with one of its keys."""
    try:
        yield
    except InputError as error:
        key = str(error).split("=")[0].split(" ")[0]
        raise InputError(f"{group}.{error}" if key in keys else str(error)) from None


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
