"""`train resume=`: settings from a checkpoint."""

from pathlib import Path

from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.channels import Link, adopt_channel, open_link, title
from neuralpolar.cli.inputs import adopt_process
from neuralpolar.cli.job import Job
from neuralpolar.io.model_file import ARCHITECTURES, stored_process
from neuralpolar.training.checkpoint_file import KEY, read_checkpoint
from neuralpolar.training.fit import CHECKPOINT


def resumed(job: Job) -> tuple[Path, Link]:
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
    for key in "optimizer", "dine_steps":
        if config["trainer"][key] != provenance["trainer"].get(key, 0):
            raise InputError(f"{path} has another trainer.{key}; resume cannot change that")
    adopt_process(job, str(path), stored_process(stored))
    if not job.was_given("out"):
        job.out = path.parent

    adopt_channel(job, str(path), provenance)
    link = open_link(config["channel"])
    if not link.is_described_by(provenance):
        raise InputError(f"{path} was trained on {title(provenance['channel'])}; resume needs that")
    link.check_unseen_by(str(path), provenance)
    return path, link
