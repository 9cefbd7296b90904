"""`resume=`: an earlier run gives every setting that the command line leaves out."""

from typing import TYPE_CHECKING, Any

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import BUILT_IN, adopt_channel, adopt_process
from neuralpolar.cli.job import Job
from neuralpolar.cli.targets import check_harmless
from neuralpolar.formats.migrations import upgraded, upgraded_group
from neuralpolar.models.architectures import users_kinds
from neuralpolar.models.learned import BUILT_IN_MODELS
from neuralpolar.training.settings import model_settings, model_target
from neuralpolar.workflows.run_folder import CONFIG, INCIDENTAL, resumed_folder, stored_settings

if TYPE_CHECKING:  # Lightning loads slowly
    from neuralpolar.workflows.resuming import EarlierRun


def take_up(job: Job) -> None:
    """From the settings in a folder that `resume` names."""
    if isinstance(job.resume, bool):
        return
    job.out = resumed_folder(job.resume, job.out if job.was_given("out") else None) or job.out
    file = job.out / CONFIG
    models = {*BUILT_IN_MODELS.values(), *map(model_target, users_kinds())}
    targets = {"channel": BUILT_IN, "model": models}
    for key, value in (stored_settings(job.out) or {}).items():
        if key not in job.config:
            raise InputError(f"{job.out} holds the run of another command, or of a function")
        if key in INCIDENTAL or job.was_given(key, exactly=True):
            continue
        if key in targets:
            check_harmless(str(file), key, value := upgraded(value), targets[key])
        if isinstance(job.config[key], dict) and not isinstance(value, dict):
            raise InputError(f"{file} is damaged: {key} is no group of keys")
        _take(job, key, value)
    job.seed_globals()


def take_checkpoint(job: Job, earlier: "EarlierRun") -> None:
    model, provenance = model_settings(earlier.model), earlier.provenance
    check_harmless(str(earlier.path), "model", model, [model["_target_"]])
    is_chosen = job.was_given("model", exactly=True)
    if not is_chosen or model["_target_"] == job.config["model"]["_target_"]:
        _take(job, "model", model)
    _take(job, "trainer", provenance["trainer"])
    for key in "seed", "teacher":
        job.config[key] = job.config[key] if job.was_given(key) else provenance[key]
    adopt_process(job, str(earlier.path), earlier.process)
    adopt_channel(job, str(earlier.path), provenance)
    job.out = job.out if job.was_given("out") else earlier.path.parent


def _take(job: Job, key: str, value: Any) -> None:
    if isinstance(current := job.config[key], dict):
        overrides = {name: current[name] for name in current if job.was_given(f"{key}.{name}")}
        value = upgraded_group(key, value, current) | overrides
    job.take(key, value)
