"""`neuralpolar compress`."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job
from neuralpolar.compression import SymbolSource, compress_file, learn_source
from neuralpolar.compression.files import SCHEMES, FileSizes
from neuralpolar.files import existing_file, read_json
from neuralpolar.seeds import Purpose

# Keys that have an effect only under one setting.
_ONLY_FOR = {
    ("scheme", "oracle"): ("law",),
    ("scheme", "syndrome"): ("flip", "target_fer"),
    ("law", "learned"): ("samples", "states", "steps"),
}
_PIECES, _PIECE_BYTES = 64, 2**14


def run(config: DictConfig) -> None:
    job = Job(config)
    settings = job.config
    source = existing_file(str(settings["source"]), "source")
    target = job.target(source, settings["samples"], settings["law"])
    scheme = one_of("scheme", settings["scheme"], SCHEMES)
    if settings["side"] is not None:
        raise InputError("side is for decompress alone; compress with scheme=syndrome flip=P")
    for (key, value), keys in _ONLY_FOR.items():
        if settings[key] != value and (stray := next(filter(job.was_given, keys), None)):
            raise InputError(f"{stray} is for {key}={value}")
    options = {key: settings[key] for key in ("flip", "target_fer", "backend")}
    job.start([])
    law, start = _law(job, source), time.perf_counter()
    with progress("compressing") as show:
        sizes = compress_file(
            source, target, scheme, law=law, device=job.device, advance=show, **options
        )
    report(job, sizes, start)
    share = (
        f", {sizes.compressed / sizes.original:.1%} of {sizes.original}" if sizes.original else ""
    )
    note = "; the content is stored as it is" * (sizes.scheme == "stored")
    print(f"wrote {target}: {sizes.compressed} bytes{share}{note}")


def report(job: Job, sizes: FileSizes, start: float) -> None:
    result = {"scheme": sizes.scheme, "bytes": sizes.original, "compressed_bytes": sizes.compressed}
    job.report(result | {"seconds": time.perf_counter() - start})


def _law(job: Job, source: Path) -> SymbolSource | None:
    law: Any = job.config["law"]
    if law == "bytes":
        return None
    if law == "gilbert_elliott":
        return SymbolSource.gilbert_elliott()
    if law == "learned":
        return _learned(job, source)
    if isinstance(law, str):
        if not Path(law).expanduser().exists():
            raise InputError(f"law={law} is neither a file nor bytes, learned or gilbert_elliott")
        law = read_json(existing_file(law, "law"), "law")
    try:
        return SymbolSource(law)
    except InputError as error:
        raise InputError(f"law={job.config['law']}: {error}") from None


def _learned(job: Job, source: Path) -> SymbolSource | None:
    """From pieces that are spread evenly over the samples."""
    file = existing_file(str(job.config["samples"] or source), "samples")
    if not (size := file.stat().st_size):
        if job.config["samples"]:
            raise InputError(f"samples={file} is empty")
        return None
    content, length = np.memmap(file, np.uint8, "r"), min(size, _PIECE_BYTES)
    starts = np.linspace(0, size - length, min(_PIECES, -(-size // length)), dtype=int)
    bits = np.unpackbits([content[start : start + length] for start in starts], axis=1)
    with progress("learning the source") as show:
        generator = job.generator(Purpose.TRAINING)
        return learn_source(bits, job.config["states"], job.config["steps"], generator, show)
