"""The stages that `train` and `capacity` share: training an estimator, and finding an input."""

import dataclasses
import time
from functools import partial
from pathlib import Path

from torch import Tensor

from neuralpolar import models
from neuralpolar.channels.base import symbol_power
from neuralpolar.channels.inputs import InputProcess, check_process, describe
from neuralpolar.channels.sources import Splits
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.design import input_choice
from neuralpolar.design.request import requests
from neuralpolar.display import LOG
from neuralpolar.evaluation.information_rate import Rate
from neuralpolar.models import MINE, NSC, NeuralTrellis
from neuralpolar.models.base import Model
from neuralpolar.models.learned import LearnedModel
from neuralpolar.seeds import Purpose
from neuralpolar.training.closed_form import make_ready
from neuralpolar.training.estimation import INPUT_STEP, SETTINGS, EstimatorTraining
from neuralpolar.training.estimators import (
    DecoderRate,
    DirectedInformation,
    Estimator,
    MutualInformation,
)
from neuralpolar.training.fit import fit
from neuralpolar.training.input_policy import InputPolicy, LearnedInput
from neuralpolar.training.link import ALREADY_SENT, Link
from neuralpolar.training.settings import Settings
from neuralpolar.training.sizing import quick_trellis
from neuralpolar.training.start import Recipe, Start, calibrate
from neuralpolar.workflows.task import Task

TEST_LENGTH = 1024
_DEFAULT_STATES = 4
# Those of the model that judges inputs, which walks their product with the input's.
_CHANNEL_STATES = 4


def split_input(process: object) -> tuple[InputProcess | None, LearnedInput | None]:
    """The process that is given, and the one to look for."""
    if isinstance(wanted := LearnedInput() if process == "learned" else process, LearnedInput):
        return None, wanted
    return check_process(process), None


def input_report(process: InputProcess | None) -> Config:
    return {
        "input_share_of_ones": process.share_of_ones if process else 0.5,
        "input_flip_rate": process.flip_rate if process else 0.5,
        "input_table": process.table if process else None,
        "input_start": process.start if process else None,
    }


def settings_for(name: str, steps: int | None) -> Settings:
    if steps is None:
        return SETTINGS[name]
    return dataclasses.replace(SETTINGS[name], steps=whole_number("steps", steps, 1))


def new_estimator(task: Task, name: str, parts: Splits, states: int = 8) -> Estimator:
    """An untrained estimator. `states` is for the neural trellis behind "decoder"."""
    layout = parts.training.layout(task.generator(Purpose.SET_UP))
    estimator: Estimator
    model: LearnedModel
    if layout.clustered:
        raise InputError(
            "clusters of reads need a model to measure; train neural_drift, and give it as model= "
            "or checkpoint="
        )
    if layout.variable_length:
        if name != "decoder":
            raise InputError(
                "this channel's outputs vary in length; use estimator=decoder or exact"
            )
        estimator = DecoderRate(model := models.NeuralDrift())
    elif name == "mine":
        estimator = MutualInformation(model := MINE(layout=layout))
    elif name == "dine":
        estimator = DirectedInformation((model := NSC(window=0, layout=layout)).reader)
    else:
        estimator = DecoderRate(model := NeuralTrellis(states, layout=layout))
    calibrate(model.to(task.device), parts, SETTINGS[name].n, task.generator(Purpose.SET_UP))
    return estimator


def train_estimator(
    task: Task,
    name: str,
    estimator: Estimator,
    parts: Splits,
    settings: Settings,
    policy: InputPolicy | None = None,
    checkpoint: Path | None = None,
) -> float:
    """Train an estimator, from `checkpoint` if that exists, and return the seconds that it took."""
    stage = f"optimising the input with the {name} estimate" if policy else f"training {name}"
    LOG.info(stage)
    training = EstimatorTraining(name, estimator, parts, settings, task.seed, policy)
    resume = checkpoint if checkpoint and checkpoint.exists() else None
    fit(training, task.device, task.folder.path, partial(task.progress, stage), checkpoint, resume)
    return training.seconds


def held_out(
    task: Task, estimator: Estimator, parts: Splits, frames: int, n: int = TEST_LENGTH
) -> Rate:
    test, generator = parts.test, task.generator(Purpose.TEST)
    with test.seeded_by(generator):
        return estimator.rate(test, test.longest_block(n), frames, generator)


def estimate(
    task: Task, name: str, estimator: Estimator, model: Model, link: Link, settings: Settings
) -> None:
    rate = held_out(task, estimator, link.aligned_for(model), settings.test_frames)
    model.provenance[f"{name}_rate"] = rate.information_rate
    model.provenance[f"{name}_rate_se"] = rate.information_rate_se
    LOG.info("%s estimate %s", name.upper(), rate)


class DineEmbedding(Recipe):
    """The recipe that learns E inside DINE, unless a checkpoint will bring it, and freezes it."""

    def __init__(self, task: Task, checkpoint: Path | None, is_learned: bool) -> None:
        self.task, self.checkpoint, self.is_learned = task, checkpoint, is_learned

    def initialise(self, start: Start) -> None:
        model, link = start.model, start.link
        if not self.is_learned:
            dine, parts = DirectedInformation(model.reader), link.aligned_for(model)
            settings = settings_for("dine", start.settings.dine_steps)
            train_estimator(self.task, "dine", dine, parts, settings, None, self.checkpoint)
            model.zero_grad()
            estimate(self.task, "dine", dine, model, link, start.settings)
        model.reader.requires_grad_(False)


class InputSearch:
    """The stage that looks for the best input. Its constructor checks, and `run` trains.

    Args:
        default: What `wanted` leaves open.
        memoryless: Whether what will use the input needs independent bits.
    """

    def __init__(
        self, task: Task, link: Link, wanted: LearnedInput, default: LearnedInput, memoryless: bool
    ) -> None:
        if link.is_recorded:
            raise InputError(ALREADY_SENT)
        keys = vars(default) | {k: v for k, v in vars(wanted).items() if v is not None}
        self.task, self.link, self.name, self.seconds = task, link, keys["estimator"], 0.0
        memoryless |= self.name == "mine"
        keys["states"] = states = keys["states"] or (1 if memoryless else _DEFAULT_STATES)
        if memoryless and states > 1:
            raise InputError(f"an input with states={states} does not suit MINE; use 1")
        self.layout = link.splits.training.layout(task.generator(Purpose.SET_UP))
        if keys["n"] and self.layout.variable_length:
            raise InputError(
                "input.n and input.rate need a channel that neither deletes nor inserts"
            )
        self.config = {"process": "learned", **keys}
        self.settings = settings_for(self.name, keys["steps"])
        gain = INPUT_STEP / self.settings.learning_rate
        self.points = link.simulator.known_points() if link.simulator else None
        if keys["mean_power"] and self.points is None:
            raise InputError("the input's mean_power needs PAM or QAM, whose points are known")
        self.policy = InputPolicy(states, keys["smoothing"], gain, self._excess)
        self.estimator = new_estimator(task, self.name, link.splits, max(8, states))

    def run(self, checkpoint: Path | None = None) -> InputProcess | None:
        learners = self.estimator, self.link.splits, self.settings, self.policy
        self.seconds = train_estimator(self.task, self.name, *learners, checkpoint)
        process: InputProcess | None = self.policy.process()
        if self.config["n"]:
            begun = time.perf_counter()
            process = self._for_size(self.policy.process())
            self.seconds += time.perf_counter() - begun
        LOG.info("found %s", describe(process))
        return process

    def _excess(self, section: Tensor, start: int | None = None) -> Tensor:
        """The power of an input, less its limit. Points of one size keep to any."""
        if self.points is None or self.points.abs().std() < 1e-6:
            return section.new_full((), -1)
        return symbol_power(section, self.points, start) - (self.config["mean_power"] or 1)

    def _for_size(self, richest: InputProcess) -> InputProcess | None:
        task, link, keys = self.task, self.link, self.config
        LOG.info("trying inputs for N = %s at rate %g", keys["n"], keys["rate"])
        like = NeuralTrellis(layout=self.layout).to(task.device)
        make_ready(like, link, self.settings, task.seed)
        model = quick_trellis(like, link, self.settings, task.seed, _CHANNEL_STATES)
        tried = input_choice.candidates(richest)
        inputs = [process for process in tried if process.states <= keys["states"]]
        inputs = [each for each in inputs if self._excess(each.section(), each.start) < 1e-3]
        (request,) = requests(keys["n"], None, keys["rate"])
        generator = task.generator(Purpose.SIZING)
        with task.progress("trying inputs") as show, link.splits.design.seeded_by(generator):
            source = link.splits.design
            return input_choice.best_input(model, source, inputs, request, generator, show)
