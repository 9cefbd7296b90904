"""The recipes that need no steps: a front end, and an equaliser or a least-squares trellis."""

import copy
import math
from collections.abc import Collection
from typing import Any

import torch

from neuralpolar.checks import InputError
from neuralpolar.display import LOG
from neuralpolar.equalisers.least_squares import Fit
from neuralpolar.equalisers.shortening import fit_shortener
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.links.adaptation import STALE, trellis_of
from neuralpolar.links.capture import Capture
from neuralpolar.models import NSC, NeuralTrellis
from neuralpolar.models.architectures import remade
from neuralpolar.models.base import Model, with_parts
from neuralpolar.models.learned import EmbeddingNetwork, LearnedModel, is_trained, sizes_of
from neuralpolar.models.received import Equalised
from neuralpolar.seeds import Purpose, seeded_globals
from neuralpolar.tensors import device_of
from neuralpolar.training.fitting import SIMULATED_SYMBOLS, fitted
from neuralpolar.training.link import Link
from neuralpolar.training.settings import Settings
from neuralpolar.training.start import Recipe, Start, starts_from_least_squares

_FRAMES_FOR_A_SHORTENER = 500


def make_ready(
    model: Model,
    link: Link,
    settings: Settings,
    seed: int,
    like: Any = None,
    sized: Collection[str] = (),
) -> Start:
    """Fit to the link what a model does not learn by steps.

    Args:
        like: A teacher or an earlier run's model, whose view of the link a new model takes over.
        sized: The options of a trained trellis that will be chosen again.
    """
    recipe = Refitted(sized) if is_trained(model) else LeastSquares(like)
    return Start(model, link, settings, seed).follow(recipe)


def wants_equaliser(model: Model, link: Link, settings: Settings) -> bool:
    if settings.equaliser is True and not _is_able(model, settings):
        raise InputError("trainer.equaliser=true needs nsc or neural_trellis, and uniform input")
    if model.layout.slot:
        if settings.equaliser is False or not _is_able(model, settings):
            raise InputError(
                "OFDM slots need a receiver that estimates their gains: use nsc or neural_trellis "
                "with uniform input, and leave trainer.equaliser as it is"
            )
        return True
    is_useful = isinstance(link.channel, Capture) or model.layout.bits_per_symbol > 1
    is_wanted = is_useful if settings.equaliser == "auto" else bool(settings.equaliser)
    return is_wanted and _is_able(model, settings)


def _is_able(model: Model, settings: Settings) -> bool:
    return type(model) in (NSC, NeuralTrellis) and not (model.process or settings.dine_steps)


class LeastSquares(Recipe):
    """A new model gets the link's front end and, where that helps, its equaliser."""

    def __init__(self, like: Any) -> None:
        self.like = like

    def initialise(self, start: Start) -> None:
        model, link, settings, like = start.model, start.link, start.asked, self.like
        if isinstance(link.channel, Capture):
            own = link.channel.aligned.front_end
            model.front_end = own if like is None else getattr(like, "front_end", None)
        is_wanted = wants_equaliser(model, link, settings)
        is_alike = isinstance(model, NSC) and isinstance(like, NSC) and _is_able(model, settings)
        if is_alike and like.shortener and settings.equaliser:
            model.start_behind(copy.deepcopy(like.shortener))
        elif is_wanted and getattr(like, "equaliser", None):
            model.start_from(copy.deepcopy(like.equaliser), like.reader.window)
        elif is_wanted and like is None and (fit := fitted(model, link, start.seed)):
            _start_from(model, fit)
        if isinstance(model, LearnedModel):
            model.options.update(sizes_of(model.options, model.process))


class Refitted(Recipe):
    """A trained model gets a new start, if that does better on this link than its old one.

    The network's corrections were for the old start, so they begin at zero again. Its hidden layers
    stay. A model without a start is only offered this link's front end and scale.
    """

    def __init__(self, sized: Collection[str]) -> None:
        self.sized = sized

    def initialise(self, start: Start) -> None:
        model, link = start.model, start.link
        wants_equaliser(model, link, start.asked)
        is_alike = link.is_described_by(model.provenance)
        if link.is_known_to(model.provenance):
            return
        start.is_new = "channel" in model.provenance and not is_alike
        with seeded_globals(start.generator(Purpose.SET_UP, 2)):
            fresh = self._restarted(start)
            before, after = _rate(_start_alone(model), start), _rate(fresh, start)
        if after > before + STALE:
            LOG.info(
                "this link needs a new start, with a rate of %.3f in place of %.3f", after, before
            )
            vars(model).update(vars(fresh), provenance=model.provenance)
            start.is_new = True

    def _restarted(self, start: Start) -> Any:
        model, link = start.model, start.link
        front_end = getattr(model, "front_end", None)
        if link.parts.training.layout(start.generator(Purpose.SET_UP)) == model.layout:
            front_end = (
                link.channel.aligned.front_end if isinstance(link.channel, Capture) else None
            )
        has_reader = isinstance(getattr(model, "reader", None), EmbeddingNetwork)
        fresh = with_parts(model, **{"reader": copy.deepcopy(model.reader)} if has_reader else {})
        fresh.front_end = front_end
        if started := _with_new_start(fresh, start, self.sized):
            _take_hidden_layers(fresh := started, model)
        if has_reader:
            parts = link.observed_by(fresh)
            n = parts.training.longest_block(SIMULATED_SYMBOLS)
            with parts.training.seeded_by(generator := start.generator(Purpose.SET_UP)):
                fresh.calibrate(parts.training.draw(16, n, generator).y)
        return fresh


def _start_from(model: LearnedModel, fit: Fit) -> None:
    model.start_from(fit.receiver, max(fit.window, 4 // model.layout.bits_per_symbol))


def _with_new_start(model: Any, start: Start, sized: Collection[str]) -> Any:
    """An untrained model with a start of the same kind, or None. Its E may have to grow."""
    link, changes = start.link, dict[str, Any]()
    shortener = fit = None
    if getattr(model, "shortener", None):
        source, generator = link.aligned_for(model).training, start.generator(Purpose.SET_UP, 1)
        shortener = fit_shortener(model.layout, source, _FRAMES_FOR_A_SHORTENER, generator)
    elif getattr(model, "equaliser", None) or wants_equaliser(model, link, start.asked):
        fit = fitted(model, link, start.seed)
    if not (shortener or fit):
        return None
    if shortener:
        states = min(model.shortener.states, 2**shortener.depth)
        shortener = shortener.resized(shortener.depth, states)
        changes = {"states": states} if isinstance(model, NeuralTrellis) else {}
    elif fit:
        changes = dict.fromkeys(sized, "auto")
        if isinstance(model, NSC) and model.reader.window:
            changes["window"] = max(model.reader.window, fit.window)
    fresh = remade(model, model.layout, model.process, **changes).to(device_of(model))
    fresh.front_end = model.front_end
    if fit:
        _start_from(fresh, fit)
    else:
        fresh.start_behind(shortener)
    fresh.options.update(sizes_of(fresh.options))
    return fresh


@torch.no_grad()
def _take_hidden_layers(fresh: LearnedModel, model: LearnedModel) -> None:
    """All weights that fit, but for the last layers, which make the corrections zero."""
    last = fresh.decision if isinstance(fresh, NSC) else None
    silent = {
        id(own)
        for net in (fresh.reader.network, last)
        if net
        for own in net.layers[-1].parameters()
    }
    trained = dict(model.named_parameters())
    for name, weights in fresh.named_parameters():
        if name in trained and id(weights) not in silent and trained[name].shape == weights.shape:
            weights.copy_(trained[name]).requires_grad_(trained[name].requires_grad)


def _start_alone(model: Any) -> Model:
    """Without what the networks have added."""
    if not starts_from_least_squares(model):
        return model
    if model.equaliser:
        return Equalised(model.equaliser, model.front_end, {})
    plain = trellis_of(copy.deepcopy(model.shortener)).to(device_of(model))
    plain.front_end = model.front_end
    return plain


def _rate(model: Model, start: Start) -> float:
    try:
        parts = start.link.observed_by(model)
    except InputError:  # its front end finds no signal here
        return -math.inf
    source, settings = parts.design, start.asked
    with source.seeded_by(generator := start.generator(Purpose.VALIDATION)):
        n = source.longest_block(settings.validation_n)
        rate = information_rate(model, source, n, settings.validation_frames, generator)
    return -math.inf if math.isnan(rate.information_rate) else rate.information_rate
