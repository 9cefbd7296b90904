"""Making a model ready for a link: its front end, its equaliser, its scale and its block length."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import torch

from neuralpolar.channels.inputs import InputProcess, describe
from neuralpolar.channels.sources import Layout, Parts
from neuralpolar.checks import InputError
from neuralpolar.devices import with_doubles
from neuralpolar.models import NSC, NeuralTrellis
from neuralpolar.models.base import Model, check_model
from neuralpolar.models.equaliser import MOST_REACH, Equalised
from neuralpolar.models.learned import LearnedModel, sizes_of
from neuralpolar.recordings.capture import Capture
from neuralpolar.recordings.constellations import stream_width
from neuralpolar.recordings.link import Link
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import as_tensor, device_of
from neuralpolar.training.least_squares import MOST_ROWS, Fit, fit_equaliser
from neuralpolar.training.settings import Settings

_CALIBRATION_BITS = 2**14
_SIMULATED_SYMBOLS = 1024
# A simulator's frames have ends, which longer taps would mostly reach beyond.
_SIMULATED_REACH = 48
_WINDOWS_IN_A_BLOCK = 8


def suited(model: Any, layout: Layout, process: InputProcess | None) -> Model:
    """The model, or an untrained one built again, for these outputs and this input."""
    check_model(model)
    if not any(weights.requires_grad for weights in model.parameters()):
        raise InputError(f"a {type(model).__name__} has no weights to train")
    if (model.layout, model.process) == (layout, process):
        return model
    if not isinstance(model, LearnedModel) or model.reader.is_calibrated:
        raise InputError(
            f"the model expects {model.layout} and {describe(model.process)}, but this channel "
            f"gives {layout} and {describe(process)}"
        )
    return type(model)(**model.options, layout=layout, process=process)


def layout_for(link: Link, model: Any, like: Any, generator: torch.Generator) -> Layout:
    """That of the link's outputs, behind the front end that the model has or will get."""
    is_trained = isinstance(model, LearnedModel) and model.reader.is_calibrated
    seer = model if is_trained else like
    return (link.parts if seer is None else link.lined_up_for(seer)).training.layout(generator)


def make_ready(model: Model, link: Link, settings: Settings, seed: int, like: Any) -> Settings:
    """Fit to the link what a new model does not learn by steps. Return settings without "auto".

    Args:
        like: A teacher or an earlier run's model, whose view of the link the model takes over.
    """
    if isinstance(model, LearnedModel) and not model.reader.is_calibrated:
        if isinstance(link.channel, Capture):
            own = link.channel.lined_up.front_end
            model.front_end = own if like is None else getattr(like, "front_end", None)
        _start(model, link, settings, seed, like)
    walked, parts = link.seen_by(model)
    settings = _resolved(settings, model, _block_length(model, parts, settings.n))
    calibrate(walked, parts, settings.n, stream(seed, Purpose.SET_UP, device_of(model)))
    return settings


def calibrate(model: Model, parts: Parts, n: int, generator: torch.Generator) -> None:
    """Check that there are blocks of `n` bits to train on, and give a new model their scale."""
    parts.training.check_length(n)
    if min(parts.design.frames_available(n), parts.test.frames_available(n)) < 2:
        raise InputError(
            f"the capture is too short: its design and test parts each need two blocks of {n} bits"
        )
    if isinstance(model, LearnedModel) and not model.reader.is_calibrated:
        model.calibrate(parts.training.draw(max(2, _CALIBRATION_BITS // n), n, generator).y)


def conventional(model: Model, link: Link, seed: int) -> Equalised | None:
    """The receiver that a trained model is compared with, behind the same front end."""
    equaliser = getattr(model, "equaliser", None)
    if not equaliser and (fit := _fitted(model, link, seed)):
        equaliser = fit.equaliser
    return equaliser and Equalised(equaliser, getattr(model, "front_end", None), link.provenance())


def starts_from_least_squares(model: Model) -> bool:
    return isinstance(model, LearnedModel) and bool(model.equaliser or model.shortener)


def _start(model: LearnedModel, link: Link, settings: Settings, seed: int, like: Any) -> None:
    is_able = type(model) in (NSC, NeuralTrellis) and not (model.process or settings.dine_steps)
    if settings.equaliser is True and not is_able:
        raise InputError("trainer.equaliser=true needs nsc or neural_trellis, and uniform input")
    is_useful = isinstance(link.channel, Capture) or model.layout.bits_per_symbol > 1
    is_wanted = is_able and (is_useful if settings.equaliser == "auto" else settings.equaliser)
    is_alike = isinstance(model, NSC) and isinstance(like, NSC)
    if is_able and is_alike and like.shortener and settings.equaliser:
        model.start_behind(copy.deepcopy(like.shortener))
    elif is_wanted and getattr(like, "equaliser", None):
        model.start_from(copy.deepcopy(like.equaliser), like.reader.window)
    elif is_wanted and like is None and (fit := _fitted(model, link, seed)):
        model.start_from(fit.equaliser, max(fit.window, 4 // model.layout.bits_per_symbol))
    model.options.update(sizes_of(model.options, model.process))


def _fitted(model: Model, link: Link, seed: int) -> Fit | None:
    if model.process or model.layout.variable_length:
        return None
    if fit := _fit_on(with_doubles(device_of(model)), model, link, seed):
        fit.equaliser.to(device_of(model))
    return fit


def _fit_on(device: torch.device, model: Model, link: Link, seed: int) -> Fit | None:
    layout = model.layout
    if isinstance(link.channel, Capture):
        lined = link.channel.lined_up_for(model)
        rows = lined.rows("training")
        y, bits = as_tensor("y", lined.y).to(device), torch.from_numpy(lined.bits[rows]).to(device)
        chosen = torch.from_numpy(rows).to(device)
        return fit_equaliser(layout, y, chosen, bits, lined.sent.width, MOST_REACH)
    group, count, edge = layout.bits_per_symbol, _SIMULATED_SYMBOLS, _SIMULATED_REACH
    with link.parts.training.seeded_by(generator := stream(seed, Purpose.SET_UP, device, 1)):
        drawn = link.parts.training.draw(MOST_ROWS // count, count * group, generator)
    chosen = torch.arange(MOST_ROWS, device=device).view(-1, count)[:, edge:-edge].flatten()
    bits = drawn.x.reshape(-1, group)[chosen]
    return fit_equaliser(layout, drawn.y.flatten(0, 1), chosen, bits, stream_width(group), edge)


def _resolved(settings: Settings, model: Model, n: int) -> Settings:
    """A correction to least squares is learned soon, and soon overfitted."""
    is_started = starts_from_least_squares(model)
    steps = 2000 if is_started and model.layout.bits_per_symbol > 1 else 4000
    if isinstance(model, NSC):
        steps = 1500 if model.shortener else 5000
    batch = 32 if isinstance(model, NeuralTrellis) else 16
    chosen: dict[str, Any] = {
        "steps": steps,
        "batch_size": max(4, min(batch, 64 * batch // n)) if settings.n == "auto" else batch,
        "validate_every": 200 if is_started else 500,
    }
    return replace(
        settings, n=n, **{k: v for k, v in chosen.items() if vars(settings)[k] == "auto"}
    )


def _block_length(model: Model, parts: Parts, given: int | str) -> int:
    """A network cannot learn to use a part of its window that training blocks never fill."""
    window, bits = (
        getattr(getattr(model, "reader", None), "window", 0),
        model.layout.bits_per_symbol,
    )
    enough = 1 << (max(1, _WINDOWS_IN_A_BLOCK * window * bits) - 1).bit_length()
    if isinstance(given, str):
        least = 32 if isinstance(model, NeuralTrellis) else 64
        return max(least, parts.test.longest_block(parts.design.longest_block(enough)))
    if -(-given // bits) <= 2 * window:
        warnings.warn(
            f"training blocks of {given} bits are shorter than the model's window of "
            f"{2 * window + 1} symbols; use trainer.n=auto or {enough}",
            stacklevel=2,
        )
    return given
