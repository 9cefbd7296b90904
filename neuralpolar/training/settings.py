"""How a model is trained."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pkgutil import resolve_name
from typing import Any

import yaml

from neuralpolar import checks
from neuralpolar.channels.base import plain_values
from neuralpolar.checks import Config, InputError
from neuralpolar.files import data_folder
from neuralpolar.models.architectures import architecture_of, options_of
from neuralpolar.models.base import Model
from neuralpolar.models.learned import BUILT_IN_MODELS
from neuralpolar.models.trellis import MAX_STATES

_OWN_PRESETS = ("neural_trellis", "neural_drift", "mine")
_WARM_UP = 0.03
_COOL_DOWN = 0.6
_COUNTS = "steps", "batch_size", "validate_every", "patience", "num_nodes"
_CHECKS: dict[str, Callable[[str, object], object]] = {
    **dict.fromkeys(_COUNTS, partial(checks.whole_number, low=1)),
    **dict.fromkeys(("validation_frames", "test_frames"), partial(checks.whole_number, low=2)),
    **dict.fromkeys(("n", "validation_n"), checks.block_length),
    **dict.fromkeys(("equaliser", "tutor", "mixed_precision"), checks.flag),
    "dine_steps": checks.whole_number,
    "max_states": partial(checks.whole_number, low=1, high=MAX_STATES),
    "devices": partial(checks.whole_number, low=1, high=256),
    "optimizer": partial(checks.one_of, options=("adam", "soap")),
    "learning_rate": checks.positive_number,
}
_MAY_BE_AUTO = *_COUNTS[:3], "validation_frames", "n", "equaliser", "learning_rate"


@dataclass(frozen=True)
class Settings:
    """The `trainer` keys. configs/trainer/default.yaml explains them, and has their defaults.

    Those of the type Any may be "auto" until `start.settled` has chosen them.
    """

    steps: Any
    batch_size: Any
    n: Any
    optimizer: str
    learning_rate: Any
    validate_every: Any
    validation_n: int
    validation_frames: Any
    patience: int
    test_frames: int
    dine_steps: int
    devices: int
    equaliser: bool | str
    max_states: int
    tutor: bool
    num_nodes: int
    mixed_precision: bool

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (name in _MAY_BE_AUTO and value == "auto"):
                vars(self)[name] = _CHECKS[name](name, value)

    @classmethod
    def of(cls, **keys: Any) -> "Settings":
        """The settings with these keys, and with the defaults for all others."""
        if unknown := set(keys) - set(_CHECKS):
            raise InputError(f"key trainer.{min(unknown)} is unknown")
        return cls(**_read_config("trainer/default") | keys)

    def learning_rate_at(self, step: int, steps: int) -> float:
        """Rise briefly, hold, then fall linearly to zero."""
        done = (step + 0.5) / steps
        return self.learning_rate * min(done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)


@dataclass(frozen=True)
class Preset:
    """A choice in the `model` config group: its `model` keys and its `trainer` keys."""

    model: Config
    settings: Config

    @property
    def make(self) -> Callable[..., Model]:
        options = dict(self.model)
        return partial(resolve_name(options.pop("_target_")), **options)


def preset(name: object) -> Preset:
    """Read a choice of `model` from the command's own files, so that it means the same to both."""
    names = sorted(file.stem for file in data_folder("configs").glob("model/*.yaml"))
    chosen = _read_config(f"model/{checks.one_of('model', name, names)}")
    model, settings = Config(), Config()
    for layer in *(_read_config(f"model/{base}") for base in chosen.get("defaults", [])), chosen:
        model |= layer.get("model", {})
        settings |= layer.get("trainer", {})
    return Preset(model, settings)


@cache
def _read_config(name: str) -> Config:
    return yaml.safe_load((data_folder("configs") / f"{name}.yaml").read_text())


def preset_name(model: Model) -> str:
    """The preset whose training suits a model. One of a kind of its own is trained as `nsc` is."""
    names = map(architecture_of, type(model).mro())
    return next((name for name in names if name in _OWN_PRESETS), "nsc")


def model_target(kind: type) -> str:
    """The `_target_` of a model's class."""
    return BUILT_IN_MODELS.get(architecture_of(kind), f"{kind.__module__}.{kind.__name__}")


def model_settings(model: Model) -> Config:
    """In the form of the `model` config group."""
    return {"_target_": model_target(type(model)), **plain_values(options_of(model))}
