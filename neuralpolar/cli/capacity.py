"""`neuralpolar capacity`."""

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import open_link
from neuralpolar.cli.inputs import given_input
from neuralpolar.cli.job import Job
from neuralpolar.cli.models import checkpoints
from neuralpolar.workflows.capacity import capacity


def run(job: Job) -> None:
    if len(learned := checkpoints(job)) > 1:
        raise InputError("capacity takes one checkpoint; for several, use --multirun")
    link, options = open_link(job.config["channel"]), job.keys("estimator", "steps", "frames")
    model = learned[0] if learned else None
    print(capacity(link, process=given_input(job), model=model, **options, **job.common()))
