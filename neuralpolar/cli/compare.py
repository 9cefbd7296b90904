"""`neuralpolar compare`."""

from typing import Any

from neuralpolar.checks import Config, InputError, as_list
from neuralpolar.cli.channels import open_sweep
from neuralpolar.cli.codes import given_code, is_given, wanted_codes
from neuralpolar.cli.inputs import adopt_process, fixed_input, input_of
from neuralpolar.cli.job import Job
from neuralpolar.cli.models import checkpoints, named
from neuralpolar.cli.resume import take_up
from neuralpolar.formats.model_file import load
from neuralpolar.training.settings import Settings
from neuralpolar.workflows.compare import DecoderLike, compare
from neuralpolar.workflows.decoders import DecoderSpec

_DECODING = "list_size", "adaptive", "backend", "check_node", "tolerance"
_STOPPING = "max_frames", "min_frame_errors", "shard", "shards"


def run(job: Job) -> None:
    take_up(job)
    config, path, keys = job.config, job.config["code"]["path"], job.config["code"]
    code: Any = given_code(keys) if is_given(keys) else wanted_codes(keys, rate=0.25)
    learned = checkpoints(job)
    if path is not None and not learned:
        adopt_process(job, str(path), code.process)
    decoders: list[DecoderLike] = ["exact", *learned]
    if config["decoders"] is not None:
        names = as_list("decoders", config["decoders"])
        decoders = [entry for name in names for entry in _entries(job, name, learned, names)]
    options = job.keys(*_DECODING, *_STOPPING, "iterations", "crc_paths", "metrics")
    options.update(process=fixed_input(job), resume=job.resume)
    sweep = open_sweep(config["channel"], config["sweep"], code)
    compare(sweep, decoders, code=code, **options, **job.common())


def _entries(
    job: Job, entry: str | Config, learned: list[DecoderSpec], beside: list[object]
) -> list[Any]:
    """What a name stands for, or a group of keys as the library takes it."""
    if not isinstance(entry, dict):
        return named(entry, learned, beside)
    keys = dict(entry)
    if "model" in keys:
        keys |= {key: value for key, value in job.config["trainer"].items() if value is not None}
        if stray := set(keys) - {"label", "model", "input", "teacher", *Settings.__annotations__}:
            raise InputError(
                f"key {min(stray)} of decoders is unknown; a model takes trainer's keys"
            )
    if isinstance(process := keys.pop("input", None), dict):
        keys["process"] = input_of(process)
    elif process is not None:
        keys["process"] = None if process == "uniform" else load(str(process)).process
    return [keys]
