"""`neuralpolar transmit`."""

from neuralpolar.cli.channels import open_link
from neuralpolar.cli.job import ARRAY_KEYS, Job
from neuralpolar.formats.descriptions import title
from neuralpolar.transfer.sending import transmit_file


def run(job: Job) -> None:
    (source, target), link = job.files(), open_link(job.config["channel"])
    done = transmit_file(
        link, source, target, **job.keys("seed", "device", "overwrite", *ARRAY_KEYS)
    )
    job.report({"frames": done.frames, "n": done.length})
    print(f"wrote {target}: {done}, through {title(link.config)}")
