"""The commands `design`, `compare` and `merge`."""

from typing import Any

from neuralpolar.backends.choice import STRICT_BACKENDS, keeping_to
from neuralpolar.checks import Config, InputError, as_list, one_of
from neuralpolar.cli.channels import adopt_process, fixed_input, input_of, open_link, open_sweep
from neuralpolar.cli.codes import given_code, is_given, wanted_codes
from neuralpolar.cli.job import Job
from neuralpolar.cli.models import checkpoints, chosen_decoder, named
from neuralpolar.cli.resume import take_up
from neuralpolar.formats.descriptions import title
from neuralpolar.formats.model_file import load
from neuralpolar.training.settings import Settings
from neuralpolar.workflows.compare import DecoderLike, compare
from neuralpolar.workflows.decoders import DecoderSpec
from neuralpolar.workflows.design import CODE, ORDER, PLOT, design_for
from neuralpolar.workflows.shards import merge

_DECODING = "list_size", "adaptive", "backend", "check_node", "tolerance"
_STOPPING = "max_frames", "min_frame_errors", "shard", "shards"


def run_compare(job: Job) -> None:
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


def run_design(job: Job) -> None:
    wanted, learned = wanted_codes(job.config["code"], target_fer=0.01), checkpoints(job)
    first = wanted[0]
    has_bands = first.wrapping and first.wrapping.kind == "guard_bands"
    searched = len({request.wrapping for request in wanted}) if has_bands else 1
    if len(wanted) > searched or len(learned) > 1:
        raise InputError("design makes one code; for several, use --multirun with KEY=A,B")
    if len(wanted) > 1 and first.k is None:
        raise InputError("a search over guard bands needs code.rate or code.k")
    link = open_link(job.config["channel"], first.rate).with_input(fixed_input(job))
    link = link.at_lengths(*(request.length for request in wanted))
    spec = chosen_decoder(job, link, learned, first.wrapping)
    with keeping_to(one_of("backend", job.config["backend"], STRICT_BACKENDS)):
        print(design_for(job.task(), spec, link, wanted))
    print(f"wrote {job.out / CODE}, {ORDER} and {PLOT}, for {spec.label} on {title(link.config)}")


def run_merge(job: Job) -> None:
    merge(job.config["source"], out=job.common()["out"], overwrite=job.config["overwrite"])
