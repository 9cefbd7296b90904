"""`neuralpolar merge`."""

from neuralpolar.cli.job import Job
from neuralpolar.workflows.shards import merge


def run(job: Job) -> None:
    merge(job.config["source"], out=job.common()["out"], overwrite=job.config["overwrite"])
