"""`neuralpolar train`."""

import warnings
from functools import partial

import torch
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
from neuralpolar.cli.restart import check_unchanged, take_up
from neuralpolar.cli.resume import last_checkpoint, resumed
from neuralpolar.cli.targets import create
from neuralpolar.estimators.base import Estimator
from neuralpolar.estimators.decoder import DecoderRate
from neuralpolar.estimators.dine import DirectedInformation
from neuralpolar.estimators.mine import MutualInformation
from neuralpolar.formats.model_file import load, save
from neuralpolar.models import MINE, NSC, NeuralDrift
from neuralpolar.models.learned import ARCHITECTURES, LearnedModel
from neuralpolar.recordings.capture import Capture
from neuralpolar.seeds import Purpose
from neuralpolar.training.checkpoint_file import KEY, read_checkpoint
from neuralpolar.training.fit import CHECKPOINT, clear_curves, fit
from neuralpolar.training.module import DecoderTraining
from neuralpolar.training.settings import Settings

MODEL = "model.safetensors"
_STAGES = _INPUT_STAGE, _DINE_STAGE = "input.ckpt", "dine.ckpt"
_SMOOTHING = 0.02


def run(config: DictConfig) -> None:
    job = Job(config)
    resume = last_checkpoint(job)
    restarts = resume is None and take_up(job)
    link = resumed(job, resume) if resume else open_link(job.config["channel"])
    settings = _settings(job)
    teacher = _teacher(job, link)
    link = link.with_input(inputs.given_process(job))
    model = _model(job, link, settings)
    search = None
    if inputs.is_learned(job):
        estimator = "dine" if settings.dine_steps else "decoder"
        search = InputSearch(job, link, estimator, isinstance(model, MINE), _SMOOTHING)
    if restarts:
        check_unchanged(job, "trainer.devices")
    continues = restarts or (resume is not None and resume.resolve().parent == job.out.resolve())
    job.start([MODEL, CHECKPOINT, *_STAGES], continues)
    if not continues:
        clear_curves(job.out)
        _remove(job, CHECKPOINT, *_STAGES)

    seconds = 0.0
    if search:
        link = link.with_input(search.run(job.out / _INPUT_STAGE))
        model, seconds = _model(job, link, settings), search.seconds
    if settings.dine_steps:
        if resume is None:
            seconds += _learn_embedding(job, model, link, settings)
        model.reader.requires_grad_(False)

    training = DecoderTraining(model, link.parts, settings, job.seed, teacher)
    training.earlier_seconds = seconds
    where = f"{settings.devices} processes on {job.device}" if settings.devices > 1 else job.device
    print(f"training {model.architecture} on {title(link.config)} ({where})", flush=True)
    bar = partial(progress, "training")
    try:
        steps = fit(training, job.device, job.out, bar, job.out / CHECKPOINT, resume)
    except KeyboardInterrupt:
        _save_best_so_far(job, model)
        raise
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
    if isinstance(link.channel, Capture):
        result["capture_reading"] = link.channel.reading
    model.provenance |= result
    save(model, job.out / MODEL)
    job.report(result)
    _remove(job, *_STAGES)
    print(f"information rate {rate}")
    print(f"wrote {job.out / MODEL}")
    if rate.value < 3 * rate.standard_error:
        warnings.warn(
            "the model finds no information on x in y; check the channel, or train for longer",
            stacklevel=1,
        )


def _remove(job: Job, *names: str) -> None:
    for name in names:
        (job.out / name).unlink(missing_ok=True)


def _save_best_so_far(job: Job, model: LearnedModel) -> None:
    if (job.out / CHECKPOINT).exists():
        best = read_checkpoint(job.out / CHECKPOINT)[KEY]["best"]
        model.load_state_dict(best["weights"])
        result = {"interrupted": True, "best_step": best["step"], "validation_rate": best["rate"]}
        model.provenance |= result
        save(model, job.out / MODEL)
        job.report(result)
        print(f"wrote {job.out / MODEL}, with the weights of step {best['step']}")
    print(f"to continue: neuralpolar train resume={job.out}")


def _settings(job: Job) -> Settings:
    config = job.config["trainer"]
    if unknown := sorted(set(config) ^ set(Settings.__dataclass_fields__)):
        raise InputError(f"key trainer.{unknown[0]} is unknown or missing")
    with keys_of("trainer", config):
        settings = Settings(**config)
    found = torch.cuda.device_count() - (job.device.index or 0)
    if job.device.type == "cuda" and settings.devices > found:
        raise InputError(f"trainer.devices={settings.devices}, but there are {found} GPU(s)")
    return settings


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
    if isinstance(model, MINE | NeuralDrift) and job.config["teacher"] is not None:
        raise InputError(
            f"model={model.architecture} learns from samples alone; leave out teacher="
        )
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
    seconds = train_estimator(job, "dine", dine, link.parts, own, None, job.out / _DINE_STAGE)
    model.zero_grad()
    _estimate(job, "dine", dine, model, link, settings)
    return seconds


def _estimate(
    job: Job, name: str, estimator: Estimator, model: LearnedModel, link: Link, settings: Settings
) -> None:
    rate = held_out(job, estimator, link.parts, settings.test_frames)
    model.provenance |= {f"{name}_rate": rate.value, f"{name}_rate_se": rate.standard_error}
    print(f"{name.upper()} estimate {rate}", flush=True)
