"""Estimators by name, and the stages that train them."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

from neuralpolar.channels.sources import Parts
from neuralpolar.checks import InputError, whole_number
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job
from neuralpolar.estimators.base import Estimator
from neuralpolar.estimators.decoder import DecoderRate
from neuralpolar.estimators.dine import DirectedInformation
from neuralpolar.estimators.inputs import InputPolicy
from neuralpolar.estimators.mine import MutualInformation
from neuralpolar.evaluation.information_rate import Rate
from neuralpolar.models import MINE, NSC, NeuralDrift, NeuralTrellis
from neuralpolar.models.learned import LearnedModel
from neuralpolar.seeds import Purpose
from neuralpolar.training.estimation import INPUT_STEP, SETTINGS, EstimatorTraining
from neuralpolar.training.fit import fit
from neuralpolar.training.settings import Settings

_TEST_LENGTH = 1024
_CALIBRATION_BITS = 2**14


def calibrate(job: Job, model: LearnedModel, parts: Parts, n: int) -> None:
    """Check that there are blocks of `n` bits to train on, and give the model their scale."""
    parts.training.check_length(n)
    if min(parts.design.frames_available(n), parts.test.frames_available(n)) < 2:
        raise InputError(
            f"the capture is too short: its design and test parts each need two blocks of {n} bits"
        )
    samples = parts.training.draw(max(2, _CALIBRATION_BITS // n), n, job.generator(Purpose.SET_UP))
    model.to(job.device).reader.calibrate(samples.y)


def settings_for(name: str, key: str, steps: Any) -> Settings:
    if steps is None:
        return SETTINGS[name]
    return dataclasses.replace(SETTINGS[name], steps=whole_number(key, steps, 1))


def new_estimator(job: Job, name: str, parts: Parts, states: int = 8) -> Estimator:
    """An untrained estimator. `states` is for the neural trellis behind "decoder"."""
    layout = parts.training.layout(job.generator(Purpose.SET_UP))
    estimator: Estimator
    model: LearnedModel
    if layout.variable_length:
        if name != "decoder":
            raise InputError(
                "this channel's outputs vary in length; use estimator=decoder or exact"
            )
        estimator = DecoderRate(model := NeuralDrift())
    elif name == "mine":
        estimator = MutualInformation(model := MINE(layout=layout))
    elif name == "dine":
        estimator = DirectedInformation((model := NSC(window=0, layout=layout)).reader)
    else:
        estimator = DecoderRate(model := NeuralTrellis(states, layout=layout))
    calibrate(job, model, parts, SETTINGS[name].n)
    return estimator


def new_policy(name: str, states: Any, smoothing: Any) -> InputPolicy:
    return InputPolicy(states, smoothing, INPUT_STEP / SETTINGS[name].learning_rate)


def train_estimator(
    job: Job,
    name: str,
    estimator: Estimator,
    parts: Parts,
    settings: Settings,
    policy: InputPolicy | None = None,
    checkpoint: Path | None = None,
) -> float:
    """Return the seconds that it took. It continues from `checkpoint`, if that exists."""
    task = f"optimising the input with the {name} estimate" if policy else f"training {name}"
    print(task, flush=True)
    training = EstimatorTraining(name, estimator, parts, settings, job.seed, policy)
    resume = checkpoint if checkpoint and checkpoint.exists() else None
    fit(training, job.device, job.out, partial(progress, task), checkpoint, resume)
    return training.seconds


def held_out(job: Job, estimator: Estimator, parts: Parts, frames: int) -> Rate:
    test, generator = parts.test, job.generator(Purpose.TEST)
    with test.seeded_by(generator):
        return estimator.rate(test, test.longest_block(_TEST_LENGTH), frames, generator)
