"""How a model is trained."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import yaml

from neuralpolar import models
from neuralpolar.channels.base import plain_values
from neuralpolar.checks import block_length, flag, one_of, positive_number, whole_number
from neuralpolar.formats.shipped import data_folder
from neuralpolar.models.architectures import options_of
from neuralpolar.models.trellis import MAX_STATES

OPTIMIZERS = ("adam", "soap")
_WARM_UP = 0.03
_COOL_DOWN = 0.6


@dataclass
class Settings:
    """The `trainer` config group, which explains each field."""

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
    dine_steps: int = 0
    devices: int = 1
    equaliser: bool | str = "auto"
    max_states: int = 64
    tutor: bool = False
    num_nodes: int = 1
    mixed_precision: bool = False

    def __post_init__(self) -> None:
        for name in "steps", "batch_size", "validate_every", "patience":
            if getattr(self, name) != "auto" or name == "patience":
                setattr(self, name, whole_number(name, getattr(self, name), 1))
        for name in "validation_frames", "test_frames":
            if getattr(self, name) != "auto" or name == "test_frames":
                setattr(self, name, whole_number(name, getattr(self, name), 2))
        self.dine_steps = whole_number("dine_steps", self.dine_steps)
        self.max_states = whole_number("max_states", self.max_states, 1, MAX_STATES)
        self.tutor = flag("tutor", self.tutor)
        self.mixed_precision = flag("mixed_precision", self.mixed_precision)
        self.devices = whole_number("devices", self.devices, 1, 256)
        self.num_nodes = whole_number("num_nodes", self.num_nodes, 1)
        self.n = self.n if self.n == "auto" else block_length("n", self.n)
        if self.equaliser != "auto":
            self.equaliser = flag("equaliser", self.equaliser)
        self.validation_n = block_length("validation_n", self.validation_n)
        self.optimizer = one_of("optimizer", self.optimizer, OPTIMIZERS)
        if self.learning_rate != "auto":
            self.learning_rate = positive_number("learning_rate", self.learning_rate)

    def learning_rate_at(self, step: int, steps: int) -> float:
        """Rise briefly, hold, then fall linearly to zero."""
        done = (step + 0.5) / steps
        return self.learning_rate * min(done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)


@dataclass(frozen=True)
class Preset:
    """A choice in the `model` config group: what builds the model, and its `trainer` keys."""

    make: Callable[..., models.Model]
    settings: dict[str, Any]


def preset(name: Any) -> Preset:
    """From the command's own files, so that a name means the same to both."""
    configs = data_folder("configs")
    files = {file.stem: file for file in sorted(configs.glob("model/*.yaml"))}
    own = yaml.safe_load(files[one_of("model", name, files)].read_text())
    model: dict[str, Any] = {}
    settings = yaml.safe_load((configs / "trainer" / "default.yaml").read_text())
    for layer in (
        *(yaml.safe_load(files[base].read_text()) for base in own.get("defaults", [])),
        own,
    ):
        model |= layer["model"]
        settings |= layer.get("trainer", {})
    kind = getattr(models, model.pop("_target_").rpartition(".")[2])
    return Preset(partial(kind, **model), settings)


def preset_name(model: models.Model) -> str:
    """The preset whose training suits a model. One of a kind of its own is trained as `nsc` is."""
    kinds = models.NeuralTrellis, models.NeuralDrift, models.MINE
    return next((kind.architecture for kind in kinds if isinstance(model, kind)), "nsc")


def model_target(kind: type) -> str:
    """The `_target_` of a model's class."""
    module = (
        "neuralpolar.models" if getattr(models, kind.__name__, None) is kind else kind.__module__
    )
    return f"{module}.{kind.__name__}"


def model_settings(model: models.Model) -> dict[str, Any]:
    """In the form of the `model` config group."""
    return {"_target_": model_target(type(model)), **plain_values(options_of(model))}
