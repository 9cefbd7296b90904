"""The recipes that need no steps: a front end, and an equaliser or a least-squares trellis."""

import copy
from collections.abc import Collection

import torch

from neuralpolar.checks import Config, InputError
from neuralpolar.display import LOG
from neuralpolar.equalisers.least_squares import Fit
from neuralpolar.equalisers.shortening import fit_shortener
from neuralpolar.evaluation.information_rate import STALE, trial_rate
from neuralpolar.models import NSC, NeuralTrellis, learned
from neuralpolar.models.architectures import remade
from neuralpolar.models.base import Model, with_parts
from neuralpolar.models.learned import LearnedModel
from neuralpolar.models.neural_trellis import trellis_of
from neuralpolar.models.received import Received
from neuralpolar.seeds import Purpose, seeded_globals
from neuralpolar.tensors import device_of
from neuralpolar.training.link import SIMULATED_SYMBOLS, Link
from neuralpolar.training.settings import Settings
from neuralpolar.training.start import Recipe, Start

_FRAMES_FOR_A_SHORTENER = 500


def make_ready(
    model: Model,
    link: Link,
    settings: Settings,
    seed: int,
    like: Model | None = None,
    sized: Collection[str] = (),
) -> Start:
    """Fit to the link what a model does not learn by steps.

    Args:
        like: A teacher or an earlier run's model, whose view of the link a new model takes over.
        sized: The options of a trained trellis that will be chosen again.
    """
    recipe = Refitted(sized) if learned.is_trained(model) else LeastSquares(like)
    return Start(model, link, settings, seed).follow(recipe)


def wants_equaliser(model: Model, link: Link, settings: Settings) -> bool:
    """Whether the model is to start from a receiver. It raises if it must and cannot."""
    if settings.equaliser is True and not _is_able(model, settings):
        raise InputError("trainer.equaliser=true needs nsc or neural_trellis, and uniform input")
    if model.layout.slot:
        if settings.equaliser is False or not _is_able(model, settings):
            raise InputError(
                "OFDM slots need a receiver that estimates their gains: use nsc or neural_trellis "
                "with uniform input, and leave trainer.equaliser as it is"
            )
        return True
    is_useful = link.is_recorded or model.layout.bits_per_symbol > 1
    is_wanted = is_useful if settings.equaliser == "auto" else bool(settings.equaliser)
    return is_wanted and _is_able(model, settings)


def _is_able(model: Model, settings: Settings) -> bool:
    return type(model) in (NSC, NeuralTrellis) and not (model.process or settings.dine_steps)


class LeastSquares(Recipe):
    """Gives a new model the link's front end and, where that helps, its equaliser.

    Args:
        like: A model whose front end and start are taken in place of new ones.
    """

    def __init__(self, like: Model | None) -> None:
        self.like = like

    def initialise(self, start: Start) -> None:
        model, link, settings, like = start.model, start.link, start.asked, self.like
        if link.is_recorded:
            model.front_end = like.front_end if like else link.front_end
        is_wanted = wants_equaliser(model, link, settings)
        if not isinstance(model, LearnedModel):
            return
        is_alike = isinstance(model, NSC) and isinstance(like, NSC) and _is_able(model, settings)
        if like and is_alike and settings.equaliser and (shortener := like.shortener):
            model.start_behind(copy.deepcopy(shortener))
        elif is_wanted and like and (receiver := like.fitted_receiver):
            network = learned.embedding_network(like)
            model.start_from(copy.deepcopy(receiver), network.window if network else 0)
        elif is_wanted and not like and (fit := link.fit_receiver(model, start.seed)):
            _start_from(model, fit)
        model.options.update(learned.sizes_of(model.options, model.process))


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

    def _restarted(self, start: Start) -> Model:
        model, link, network = start.model, start.link, learned.embedding_network(start.model)
        fresh = with_parts(model, **{"reader": copy.deepcopy(network)} if network else {})
        if link.splits.training.layout(start.generator(Purpose.SET_UP)) == model.layout:
            fresh.front_end = link.front_end
        if not (network and isinstance(fresh, LearnedModel)):
            return fresh
        if started := _with_new_start(fresh, start, self.sized):
            _take_hidden_layers(started, fresh)
        source = link.observed_by(fresh := started or fresh).training
        with source.seeded_by(generator := start.generator(Purpose.SET_UP)):
            fresh.calibrate(source.draw(16, source.longest_block(SIMULATED_SYMBOLS), generator).y)
        return fresh


def _start_from(model: LearnedModel, fit: Fit) -> None:
    model.start_from(fit.receiver, max(fit.window, 4 // model.layout.bits_per_symbol))


def _with_new_start(
    model: LearnedModel, start: Start, sized: Collection[str]
) -> LearnedModel | None:
    """An untrained model with a start of the same kind, if one fits. Its E may have to grow."""
    link, changes = start.link, Config()
    shortener = fit = None
    if model.shortener:
        source, generator = link.aligned_for(model).training, start.generator(Purpose.SET_UP, 1)
        if not (full := fit_shortener(model.layout, source, _FRAMES_FOR_A_SHORTENER, generator)):
            return None
        shortener = full.resized(full.depth, min(model.shortener.states, 2**full.depth))
        changes = {"states": shortener.states} if "states" in model.options else {}
    else:
        is_wanted = model.fitted_receiver or wants_equaliser(model, link, start.asked)
        if not (is_wanted and (fit := link.fit_receiver(model, start.seed))):
            return None
        changes = dict.fromkeys(sized, "auto")
        if isinstance(model, NSC) and model.reader.window:
            changes["window"] = max(model.reader.window, fit.window)
    fresh = remade(model, model.layout, model.process, **changes).to(device_of(model))
    fresh.front_end = model.front_end
    if fit:
        _start_from(fresh, fit)
    elif shortener:
        fresh.start_behind(shortener)
    fresh.options.update(learned.sizes_of(fresh.options))
    return fresh


@torch.no_grad()
def _take_hidden_layers(fresh: LearnedModel, model: LearnedModel) -> None:
    """Copy all weights that fit, but for the last layers, which make the corrections zero."""
    last_layers = (network.layers[-1] for network in fresh.correcting_networks())
    silent = {id(weights) for layer in last_layers for weights in layer.parameters()}
    trained = dict(model.named_parameters())
    for name, weights in fresh.named_parameters():
        if name in trained and id(weights) not in silent and trained[name].shape == weights.shape:
            weights.copy_(trained[name]).requires_grad_(trained[name].requires_grad)


def _start_alone(model: Model) -> Model:
    """A model's least-squares start without what its networks have added, or else the model."""
    if receiver := model.fitted_receiver:
        return Received(receiver, model)
    if not (shortener := model.shortener):
        return model
    plain = trellis_of(copy.deepcopy(shortener)).to(device_of(model))
    plain.front_end = model.front_end
    return plain


def _rate(model: Model, start: Start) -> float:
    generator, n = start.generator(Purpose.VALIDATION), start.asked.validation_n
    frames = start.asked.validation_frames
    return trial_rate(model, lambda: start.link.observed_by(model).design, n, generator, frames)


def baseline_for(model: Model, link: Link, seed: int) -> Received | None:
    """The conventional receiver that a trained model is compared with, behind its front end."""
    if not (receiver := model.fitted_receiver) and (fit := link.fit_receiver(model, seed)):
        receiver = fit.receiver
    if not receiver:
        return None
    baseline = Received(receiver.conventional(), model)
    baseline.provenance = link.provenance()
    return baseline
