"""`neuralpolar compare`."""

from typing import Any

from neuralpolar.checks import as_list
from neuralpolar.cli.channels import open_sweep
from neuralpolar.cli.codes import given_code, is_given, wanted_codes
from neuralpolar.cli.inputs import adopt_process, fixed_input
from neuralpolar.cli.job import Job
from neuralpolar.cli.models import checkpoints, named
from neuralpolar.cli.resume import take_up
from neuralpolar.workflows.compare import compare

_DECODING = "list_size", "adaptive", "backend", "check_node", "tolerance"
_EFFORT = "max_frames", "min_frame_errors", "shard", "shards"


def run(job: Job) -> None:
    take_up(job)
    config, path, keys = job.config, job.config["code"]["path"], job.config["code"]
    code: Any = given_code(keys) if is_given(keys) else wanted_codes(keys, rate=0.25)
    learned = checkpoints(job)
    if path is not None and not learned:
        adopt_process(job, str(path), getattr(code, "process", None))
    decoders = ["exact", *learned]
    if config["decoders"] is not None:
        names = as_list("decoders", config["decoders"])
        decoders = [own for name in names for own in named(name, learned, names)]
    options = job.keys(*_DECODING, *_EFFORT)
    options |= job.keys(*{"iterations", "crc_paths"} & set(config))
    options.update(process=fixed_input(job), resume=job.resume)
    compare(
        open_sweep(config["channel"], config.get("sweep"), code),
        decoders,
        code=code,
        **options,
        **job.common(),
    )
