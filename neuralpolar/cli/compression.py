"""The commands `compress` and `decompress`."""

import time
from pathlib import Path
from typing import Any

from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.job import Job
from neuralpolar.compression import SymbolSource, compress_file, decompress_file
from neuralpolar.compression.files import SCHEMES, FileSizes
from neuralpolar.compression.learning import learn_from_file
from neuralpolar.display import progress
from neuralpolar.files import existing_file, read_json
from neuralpolar.seeds import Purpose

# Keys that have an effect only under one setting.
_ONLY_FOR = {
    ("scheme", "oracle"): ("law",),
    ("scheme", "syndrome"): ("flip", "target_fer"),
    ("law", "learned"): ("samples", "states", "steps"),
}


def run_compress(job: Job) -> None:
    settings = job.config
    name, target = job.files(settings["samples"], settings["law"])
    source = existing_file(name, "source")
    scheme = one_of("scheme", settings["scheme"], SCHEMES)
    if settings["side"] is not None:
        raise InputError("side is for decompress alone; compress with scheme=syndrome flip=P")
    for (key, value), keys in _ONLY_FOR.items():
        if settings[key] != value and (stray := next(filter(job.was_given, keys), None)):
            raise InputError(f"{stray} is for {key}={value}")
    options = job.keys("flip", "target_fer", "backend", "overwrite")
    options["device"] = job.task().device
    law, start = _law(job, source), time.perf_counter()
    with progress("compressing") as show:
        sizes = compress_file(source, target, scheme, law=law, advance=show, **options)
    _report(job, sizes, start)
    original = sizes.original
    share = f", {sizes.compressed / original:.1%} of {original}" if original else ""
    note = "; the content is stored as it is" * (sizes.scheme == "stored")
    print(f"wrote {target}: {sizes.compressed} bytes{share}{note}")


def _report(job: Job, sizes: FileSizes, start: float) -> None:
    result = {"scheme": sizes.scheme, "bytes": sizes.original, "compressed_bytes": sizes.compressed}
    job.report(result | {"seconds": time.perf_counter() - start})


def _law(job: Job, source: Path) -> SymbolSource | None:
    law: Any = job.config["law"]
    if law == "bytes":
        return None
    if law == "gilbert_elliott":
        return SymbolSource.gilbert_elliott()
    if law == "learned":
        file = existing_file(str(job.config["samples"] or source), "samples")
        if job.config["samples"] and not file.stat().st_size:
            raise InputError(f"samples={file} is empty")
        with progress("learning the source") as show:
            generator = job.task().generator(Purpose.TRAINING)
            return learn_from_file(file, job.config["states"], job.config["steps"], generator, show)
    if isinstance(law, str):
        if not Path(law).expanduser().exists():
            raise InputError(f"law={law} is neither a file nor bytes, learned or gilbert_elliott")
        law = read_json(existing_file(law, "law"), "law")
    try:
        return SymbolSource(law)
    except InputError as error:
        raise InputError(f"law={job.config['law']}: {error}") from None


def run_decompress(job: Job) -> None:
    source, target = job.files(side := job.config["side"])
    scheme = job.config["scheme"]
    if scheme and (one_of("scheme", scheme, SCHEMES) == "syndrome") != (side is not None):
        raise InputError("side=FILE goes with scheme=syndrome, and only with it")
    options = job.keys("backend", "overwrite")
    options["device"] = job.task().device
    start = time.perf_counter()
    with progress("decompressing") as show:
        sizes = decompress_file(source, target, side, advance=show, **options)
    _report(job, sizes, start)
    print(f"wrote {target}: {sizes.original} bytes, whose checksum is right")
