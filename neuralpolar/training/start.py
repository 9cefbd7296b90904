"""A model's way to its first training step, as a few recipes that are followed in turn."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from neuralpolar.channels.inputs import InputProcess, describe
from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Samples, Splits
from neuralpolar.checks import Config, InputError, block_length
from neuralpolar.models import NSC, NeuralTrellis
from neuralpolar.models.architectures import remade
from neuralpolar.models.base import Model, check_model
from neuralpolar.models.learned import LearnedModel, embedding_network, is_trained
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import device_of
from neuralpolar.training.link import Link
from neuralpolar.training.settings import Settings
from neuralpolar.training.tiles import step_loss

_CALIBRATION_BITS = 2**14
_WINDOWS_IN_A_BLOCK = 8
_FOR_WORDS: Config = {"steps": 800, "batch_size": 128, "n": 32, "learning_rate": 0.02}
_FOR_WORDS |= {"validate_every": 200, "validation_frames": 16}
_FOR_CLUSTERS = _FOR_WORDS | {"batch_size": 32, "n": 128, "learning_rate": 0.005}
_VALIDATED_BITS = 2**16


class Recipe:
    """One way to start a model, and to train it from there. This one takes it as it is.

    Attributes:
        teacher: The model whose posteriors replace the hard bits as targets, if any.
    """

    teacher: Model | None = None

    def initialise(self, start: "Start") -> None:
        """Give the model what it does not learn by steps."""

    def loss(self, model: Model, samples: Samples) -> Tensor:
        return step_loss(model, samples, self.teacher)

    def after(self, history: dict[int, float], last_step: int) -> "Recipe":
        """The recipe to go on with, given the rate at each validation so far."""
        return self


class Start:
    """A model that is being made ready for a link.

    Attributes:
        asked: The settings as they were given.
        settings: Those with each "auto" settled for the model as it now is.
        is_new: Whether the model is new to the link: untrained, or trained on another.
        recipe: The last one that it followed, which gives the loss.
    """

    def __init__(self, model: Model, link: Link, asked: Settings, seed: int) -> None:
        self.model: Any = model
        self.link, self.asked, self.settings, self.seed = link, asked, asked, seed
        self.is_new, self.recipe = not is_trained(model), Recipe()

    def follow(self, recipe: Recipe) -> "Start":
        self.recipe = recipe
        recipe.initialise(self)
        self.settings = settled(self.asked, self.model, self.link)
        parts = self.link.observed_by(self.model)
        calibrate(self.model, parts, self.settings.n, self.generator(Purpose.SET_UP))
        return self

    def generator(self, purpose: Purpose, *place: int) -> torch.Generator:
        return stream(self.seed, purpose, device_of(self.model), *place)


def suited(model: Model, layout: Layout, process: InputProcess | None) -> Model:
    """Return the model, built again if it is untrained and for other outputs or another input."""
    check_model(model)
    if not any(weights.requires_grad for weights in model.parameters()):
        raise InputError(f"a {type(model).__name__} has no weights to train")
    if (model.layout, model.process) != (layout, process) and not is_trained(model):
        model = remade(model, layout, process)
    if (model.layout, model.process) != (layout, process):
        raise InputError(
            f"the model expects {model.layout} and {describe(model.process)}, but this channel "
            f"gives {layout} and {describe(process)}"
        )
    return model


def named_lengths(link: Link, keys: Config) -> Link:
    """The link, at no other lengths than the `n` and `validation_n` that the user gave."""
    if keys.get("n", "auto") == "auto":
        return link
    names = [name for name in ("n", "validation_n") if name in keys]
    return link.at_lengths(*(block_length(name, keys[name]) for name in names))


def preset_for(link: Link) -> str:
    """The name of the model that suits a link, for users who name none."""
    is_stated = link.is_recorded or link.simulator  # a user's function would have to be called
    if is_stated and link.splits.training.layout(torch.Generator()).variable_length:
        return "neural_drift"
    return "neural_trellis" if link.is_recorded or link.needs_receiver else "nsc"


def layout_for(link: Link, model: object, like: Model | None, generator: torch.Generator) -> Layout:
    """The layout of the link's outputs, behind the front end that the model has or will get."""
    viewer = model if isinstance(model, Model) and is_trained(model) else like
    if viewer and viewer is model and link.splits.training.layout(generator) == viewer.layout:
        return viewer.layout
    return (link.splits if viewer is None else link.aligned_for(viewer)).training.layout(generator)


def calibrate(model: Model, parts: Splits, n: int, generator: torch.Generator) -> None:
    """Check that there are blocks of `n` bits to train on, and give a new model their scale."""
    parts.training.check_length(n := parts.training.training_block(n))
    if model.layout.clustered:
        parts.design.check_length(n)
        parts.test.check_length(n)
    if min(parts.design.frames_available(n), parts.test.frames_available(n)) < 2:
        raise InputError(
            f"the capture is too short: its design and test parts each need two blocks of {n} bits"
        )
    if isinstance(model, LearnedModel) and embedding_network(model) and not is_trained(model):
        model.calibrate(parts.training.draw(max(2, _CALIBRATION_BITS // n), n, generator).y)


def settled(settings: Settings, model: Model, link: Link) -> Settings:
    """Choose each setting that is "auto". A correction to least squares needs few steps."""
    if model.layout.variable_length:
        chosen: Config = _FOR_CLUSTERS if model.layout.clustered else _FOR_WORDS
        if model.layout.clustered:
            block = link.splits.design.longest_block(settings.validation_n)
            chosen = chosen | {"validation_frames": max(16, _VALIDATED_BITS // block)}
        return replace(settings, **{k: v for k, v in chosen.items() if vars(settings)[k] == "auto"})
    is_trellis = isinstance(model, NeuralTrellis)
    n = _block_length(model, link.observed_by(model), settings.n, 32 if is_trellis else 64)
    is_started = model.fitted_receiver or model.shortener
    steps = 2000 if is_started and model.layout.bits_per_symbol > 1 else 4000
    if isinstance(model, NSC):
        steps = 1500 if model.shortener else 5000
    batch = 32 if is_trellis else 16
    chosen = {
        "steps": steps,
        "batch_size": max(4, min(batch, 64 * batch // n)) if settings.n == "auto" else batch,
        "validate_every": 200 if is_started else 500,
        "learning_rate": 0.01,
        "validation_frames": 48,
    }
    still_open = {key: value for key, value in chosen.items() if vars(settings)[key] == "auto"}
    return replace(settings, n=n, **still_open)


def _block_length(model: Model, parts: Splits, asked: int | str, least: int) -> int:
    """The length to train on. A network learns only the part of its window that blocks fill."""
    network, bits = embedding_network(model), model.layout.bits_per_symbol
    window = network.window if network else 0
    enough = 1 << (max(1, _WINDOWS_IN_A_BLOCK * window * bits) - 1).bit_length()
    if isinstance(asked, str):
        return max(least, parts.test.longest_block(parts.design.longest_block(enough)))
    if -(-asked // bits) <= 2 * window:
        warnings.warn(
            f"training blocks of {asked} bits are shorter than the model's window of "
            f"{2 * window + 1} symbols; use trainer.n=auto or {enough}",
            stacklevel=2,
        )
    return asked
