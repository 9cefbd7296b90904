"""`neuralpolar decompress`."""

import time

from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.compress import report
from neuralpolar.cli.job import Job
from neuralpolar.compression import decompress_file
from neuralpolar.compression.files import SCHEMES
from neuralpolar.display import progress


def run(job: Job) -> None:
    source, target = job.files(side := job.config["side"])
    scheme = job.config["scheme"]
    if scheme and (one_of("scheme", scheme, SCHEMES) == "syndrome") != (side is not None):
        raise InputError("side=FILE goes with scheme=syndrome, and only with it")
    options = {"backend": job.config["backend"], "device": job.task().device}
    start = time.perf_counter()
    with progress("decompressing") as show:
        similar = None if side is None else str(side)
        sizes = decompress_file(source, target, similar, advance=show, **options)
    report(job, sizes, start)
    print(f"wrote {target}: {sizes.original} bytes, whose checksum is right")
