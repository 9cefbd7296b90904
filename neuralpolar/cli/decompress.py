"""`neuralpolar decompress`."""

import time

from omegaconf import DictConfig

from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.compress import report
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job
from neuralpolar.compression import decompress_file
from neuralpolar.compression.files import SCHEMES
from neuralpolar.files import existing_file


def run(config: DictConfig) -> None:
    job = Job(config)
    source, side = existing_file(str(job.config["source"]), "source"), job.config["side"]
    target = job.target(source, side)
    scheme = job.config["scheme"]
    if scheme and (one_of("scheme", scheme, SCHEMES) == "syndrome") != (side is not None):
        raise InputError("side=FILE goes with scheme=syndrome, and only with it")
    options = {"backend": job.config["backend"], "device": job.device}
    job.start([])
    start = time.perf_counter()
    with progress("decompressing") as show:
        similar = None if side is None else str(side)
        sizes = decompress_file(source, target, similar, advance=show, **options)
    report(job, sizes, start)
    print(f"wrote {target}: {sizes.original} bytes, whose checksum is right")
