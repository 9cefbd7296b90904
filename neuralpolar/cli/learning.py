"""The commands `train` and `capacity`."""

from pkgutil import resolve_name
from typing import Any

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import adopt_process, given_input, open_link
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.cli.models import checkpoints
from neuralpolar.cli.resume import take_checkpoint, take_up
from neuralpolar.cli.targets import create, parameters
from neuralpolar.formats.model_file import load
from neuralpolar.models.architectures import accepted
from neuralpolar.models.base import Model
from neuralpolar.training.link import RefusedRecordingError
from neuralpolar.training.parallel import slurm_rank
from neuralpolar.training.settings import Preset, Settings, preset
from neuralpolar.training.start import named_lengths, preset_for
from neuralpolar.workflows.capacity import capacity
from neuralpolar.workflows.outcome import MODEL, PICTURE
from neuralpolar.workflows.resuming import EarlierRun
from neuralpolar.workflows.train import train


def run_train(job: Job) -> None:
    config = job.config
    if earlier := EarlierRun.find(job.resume, job.out):
        take_checkpoint(job, earlier)
    else:
        take_up(job)
    try:
        link = open_link(config["channel"])
    except RefusedRecordingError as error:
        if error.draw and (config["overwrite"] or not (job.out / PICTURE).exists()):
            job.out.mkdir(parents=True, exist_ok=True)
            error.draw(str(error), job.out / PICTURE)
        raise
    if not (earlier or config["teacher"] or job.was_given("model")):
        _replace_nsc(job, preset(preset_for(link)))
    with keys_of("trainer", config["trainer"]):
        settings = vars(Settings.of(**config["trainer"]))
    overrides = {key: value for key, value in settings.items() if job.was_given(f"trainer.{key}")}
    link = link if earlier else named_lengths(link, overrides)
    if (teacher := config["teacher"]) is not None:
        adopt_process(job, teacher := str(teacher), load(teacher).process)

    def model(**fit: Any) -> Any:
        parameters("model", config["model"])
        taken = accepted(resolve_name(config["model"]["_target_"]), **fit)
        if not isinstance(made := create("model", config["model"], **taken), Model):
            raise InputError(f"model._target_={config['model']['_target_']} is no learned model")
        return made

    options = {"process": given_input(job), "teacher": teacher, "resume": job.resume, **settings}
    if (rank := slurm_rank(settings["devices"], settings["num_nodes"])) and rank.overall:
        train(link, model, **options, **job.common())
        return
    try:
        print(train(link, model, **options, **job.common()))
    except KeyboardInterrupt:
        print(f"to continue: neuralpolar train resume={job.out}")
        raise
    print(f"wrote {job.out / MODEL}")


def _replace_nsc(job: Job, chosen: Preset) -> None:
    """`model=auto` is composed as nsc. Keys that the user has set, in a file too, are kept."""
    nsc, trainer = preset("nsc"), job.config["trainer"]
    if job.config["model"] == nsc.model:
        job.config["model"], wanted = chosen.model, vars(Settings.of(**chosen.settings))
        for key, usual in vars(Settings.of(**nsc.settings)).items():
            if trainer.get(key) == usual and not job.was_given(f"trainer.{key}"):
                trainer[key] = wanted[key]


def run_capacity(job: Job) -> None:
    if len(learned := checkpoints(job)) > 1:
        raise InputError("capacity takes one checkpoint; for several, use --multirun")
    link, options = open_link(job.config["channel"]), job.keys("estimator", "steps", "frames")
    model = learned[0] if learned else None
    print(capacity(link, process=given_input(job), model=model, **options, **job.common()))
