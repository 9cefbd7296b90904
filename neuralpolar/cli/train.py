"""`neuralpolar train`."""

import math
from typing import Any

from omegaconf import DictConfig

from neuralpolar import __version__
from neuralpolar.checks import InputError
from neuralpolar.cli import inputs
from neuralpolar.cli.channels import Link, open_link, title
from neuralpolar.cli.decoders import check_fits
from neuralpolar.cli.display import progress
from neuralpolar.cli.estimators import calibrate, held_out, settings_for, train_estimator
from neuralpolar.cli.input_search import InputSearch
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.cli.resume import resumed
from neuralpolar.cli.targets import create
from neuralpolar.estimators.base import Estimator
from neuralpolar.estimators.decoder import DecoderRate
from neuralpolar.estimators.dine import DirectedInformation
from neuralpolar.estimators.mine import MutualInformation
from neuralpolar.io.model_file import ARCHITECTURES, load, save
from neuralpolar.models import MINE, NSC
from neuralpolar.models.learned import LearnedModel
from neuralpolar.seeds import Purpose
from neuralpolar.training.fit import CHECKPOINT, clear_curves, fit
from neuralpolar.training.module import DecoderTraining
from neuralpolar.training.settings import Settings

MODEL = "model.safetensors"
_SMOOTHING = 0.02


def run(config: DictConfig) -> None:
    job = Job(config)
    resume, link = resumed(job) if job.config["resume"] else (None, None)
    link = link or open_link(job.config["channel"])
    settings = _settings(job.config["trainer"])
    teacher = _teacher(job, link)
    link = link.with_input(inputs.given_process(job))
    model = _model(job, link, settings)
    search = None
    if inputs.is_learned(job):
        estimator = "dine" if settings.dine_steps else "decoder"
        search = InputSearch(job, link, estimator, isinstance(model, MINE), _SMOOTHING)
    is_in_place = resume is not None and resume.resolve().parent == job.out.resolve()
    job.start([MODEL, CHECKPOINT], continues=is_in_place)
    if job.config["overwrite"] and not is_in_place:
        clear_curves(job.out)

    seconds = 0.0
    if search:
        link = link.with_input(search.run())
        model, seconds = _model(job, link, settings), search.seconds
    if settings.dine_steps:
        if resume is None:
            seconds += _learn_embedding(job, model, link, settings)
        model.reader.requires_grad_(False)

    training = DecoderTraining(model, link.parts, settings, job.seed, teacher)
    training.earlier_seconds = seconds
    print(f"training {model.architecture} on {title(link.config)} ({job.device})", flush=True)
    with progress("training") as show:

        def advance(step: int, rate: float) -> None:
            show(step, settings.steps, f"validation rate {rate:.4f}" if rate > -math.inf else "")

        steps = fit(training, job.device, job.out, resume, advance)
    seconds, best = training.seconds, training.best["step"]
    print(f"{steps} steps; the weights of step {best} did best; {seconds:.0f} s in all")

    if isinstance(model, MINE):
        _estimate(job, "mine", MutualInformation(model), model, link, settings)
    rate = held_out(job, DecoderRate(model), link.parts, settings.test_frames)
    result = {**rate.reported(), "train_seconds": seconds, "steps": steps, "best_step": best}
    result |= inputs.reported(model.process)
    result |= {
        key: value for key, value in model.provenance.items() if key.startswith(("mine_", "dine_"))
    }
    model.provenance |= result
    save(model, job.out / MODEL)
    job.report(result)
    print(f"information rate {rate}")
    print(f"wrote {job.out / MODEL}")


def _settings(config: dict[str, Any]) -> Settings:
    if unknown := sorted(set(config) ^ set(Settings.__dataclass_fields__)):
        raise InputError(f"key trainer.{unknown[0]} is unknown or missing")
    with keys_of("trainer", config):
        return Settings(**config)


def _teacher(job: Job, link: Link) -> LearnedModel | None:
    if job.config["teacher"] is None:
        return None
    path = str(job.config["teacher"])
    teacher = load(path, job.device)
    check_fits(job, path, teacher, link)
    inputs.adopt_process(job, path, teacher.process)
    return teacher


def _model(job: Job, link: Link, settings: Settings) -> LearnedModel:
    layout = link.parts.training.layout(job.generator(Purpose.SET_UP))
    model = create("model", job.config["model"], layout=layout, process=link.process)
    if type(model) not in ARCHITECTURES.values():
        raise InputError(f"model._target_={job.config['model']['_target_']} is no learned model")
    if isinstance(model, MINE) and job.config["teacher"] is not None:
        raise InputError("model=mine learns from samples alone; leave out teacher=")
    if settings.dine_steps and (not isinstance(model, NSC) or model.reader.window):
        raise InputError(
            "DINE embeds one output at a time for an nsc; use model=dine, with window=0"
        )
    calibrate(job, model, link.parts, settings.n)
    recorded = {key: job.config[key] for key in ("model", "input", "trainer", "teacher", "seed")}
    model.provenance = {"release": __version__, **link.provenance(), **recorded}
    return model


def _learn_embedding(job: Job, model: LearnedModel, link: Link, settings: Settings) -> float:
    dine = DirectedInformation(model.reader)
    own = settings_for("dine", "trainer.dine_steps", settings.dine_steps)
    seconds = train_estimator(job, "dine", dine, link.parts, own)
    model.zero_grad()
    _estimate(job, "dine", dine, model, link, settings)
    return seconds


def _estimate(
    job: Job, name: str, estimator: Estimator, model: LearnedModel, link: Link, settings: Settings
) -> None:
    rate = held_out(job, estimator, link.parts, settings.test_frames)
    model.provenance |= {f"{name}_rate": rate.value, f"{name}_rate_se": rate.standard_error}
    print(f"{name.upper()} estimate {rate}", flush=True)
