"""`neuralpolar train`."""

import math
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from neuralpolar import __version__
from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.channels import Link, adopt_channel, open_link, title
from neuralpolar.cli.decoders import check_fits
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.cli.targets import create
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.io.model_file import ARCHITECTURES, load, save
from neuralpolar.models.learned import LearnedModel
from neuralpolar.seeds import Purpose
from neuralpolar.training.checkpoint_file import KEY, read_checkpoint
from neuralpolar.training.fit import CHECKPOINT, LOGS, fit
from neuralpolar.training.module import DecoderTraining
from neuralpolar.training.settings import Settings

MODEL = "model.safetensors"
TEST_LENGTH = 1024
_CALIBRATION_BITS = 2**14


def run(config: DictConfig) -> None:
    job = Job(config)
    one_of("input.process", job.config["input"]["process"], ["uniform"])
    resume, link = _resume(job) if job.config["resume"] else (None, None)
    link = link or open_link(job.config["channel"])
    settings = _settings(job.config["trainer"])
    teacher = _teacher(job, link)
    model = _model(job, link, settings)
    is_in_place = resume is not None and resume.resolve().parent == job.out.resolve()
    job.start([MODEL, CHECKPOINT], continues=is_in_place)
    if job.config["overwrite"] and not is_in_place:
        for curves in (job.out / LOGS).glob("events.out.tfevents.*"):
            curves.unlink()

    training = DecoderTraining(model, link.parts, settings, job.seed, teacher)
    print(f"training {model.architecture} on {title(link.config)} ({job.device})", flush=True)
    with progress("training") as show:

        def advance(step: int, rate: float) -> None:
            show(step, settings.steps, f"validation rate {rate:.4f}" if rate > -math.inf else "")

        steps = fit(training, job.device, job.out, resume, advance)
    seconds = training.seconds

    test, generator = link.parts.test, job.generator(Purpose.TEST)
    n = test.longest_block(TEST_LENGTH)
    rate = information_rate(model, test, n, settings.test_frames, generator)
    result = {
        "information_rate": rate.value,
        "information_rate_se": rate.standard_error,
        "information_rate_n": rate.n,
        "train_seconds": seconds,
        "steps": steps,
        "best_step": training.best["step"],
    }
    model.provenance |= result
    save(model, job.out / MODEL)
    job.report(result)
    print(f"{steps} steps in {seconds:.0f} s; the weights of step {result['best_step']} did best")
    print(
        f"information rate {rate.value:.4f} +- {rate.standard_error:.4f} bits per use "
        f"({rate.frames} held-out blocks of {rate.n})"
    )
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
    return teacher


def _model(job: Job, link: Link, settings: Settings) -> LearnedModel:
    source, generator = link.parts.training, job.generator(Purpose.SET_UP)
    source.check_length(settings.n)
    layout = source.layout(generator)
    for part in link.parts.design, link.parts.test:
        if part.frames_available(settings.n) < 2:
            raise InputError(
                f"the capture is too short: its design and test parts each need two blocks of "
                f"trainer.n={settings.n} bits"
            )
    model = create("model", job.config["model"], layout=layout)
    if type(model) not in ARCHITECTURES.values():
        raise InputError(f"model._target_={job.config['model']['_target_']} is no learned model")
    samples = source.draw(max(2, _CALIBRATION_BITS // settings.n), settings.n, generator)
    model.to(job.device).reader.calibrate(samples.y)
    recorded = {key: job.config[key] for key in ("model", "trainer", "teacher", "seed")}
    model.provenance = {"release": __version__, **link.provenance(), **recorded}
    return model


def _resume(job: Job) -> tuple[Path, Link]:
    """Take every setting that the user left alone from the checkpoint."""
    path = Path(str(job.config["resume"])).expanduser()
    path = path / CHECKPOINT if path.is_dir() else path
    stored, config = read_checkpoint(path)[KEY], job.config
    provenance = stored["provenance"]
    kind = ARCHITECTURES[one_of("architecture", stored["architecture"], ARCHITECTURES)]
    model = {"_target_": f"neuralpolar.models.{kind.__name__}", **stored["options"]}
    chosen = [key for key in config["model"] if job.was_given(f"model.{key}")]
    chosen += ["_target_"] if job.was_given("model", exactly=True) else []
    for key in chosen:
        if config["model"][key] != model.get(key):
            raise InputError(f"{path} has model.{key}={model.get(key)}; resume cannot change that")
    config["model"] = model
    for key in "seed", "teacher":
        config[key] = config[key] if job.was_given(key) else provenance[key]
    for key, value in provenance["trainer"].items():
        if not job.was_given(f"trainer.{key}"):
            config["trainer"][key] = value
    if config["trainer"]["optimizer"] != provenance["trainer"]["optimizer"]:
        raise InputError(f"{path} has another trainer.optimizer; resume cannot change that")
    if not job.was_given("out"):
        job.out = path.parent

    adopt_channel(job, str(path), provenance)
    link = open_link(config["channel"])
    if not link.is_described_by(provenance):
        raise InputError(f"{path} was trained on {title(provenance['channel'])}; resume needs that")
    link.check_unseen_by(str(path), provenance)
    return path, link
