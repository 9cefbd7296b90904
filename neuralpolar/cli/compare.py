"""`neuralpolar compare`."""

from dataclasses import dataclass, replace
from typing import Any

from omegaconf import DictConfig

from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError, flag, one_of, whole_number
from neuralpolar.cli.channels import Link, open_link, swept_key
from neuralpolar.cli.codes import given_code, requests, run_design
from neuralpolar.cli.comparison import PRODUCTS, Comparison, Point, read_points
from neuralpolar.cli.decoders import Entrant, applicable, entrants, load_checkpoints
from neuralpolar.cli.display import progress
from neuralpolar.cli.inputs import adopt_process, fixed_process
from neuralpolar.cli.job import RESULT, Job, as_list
from neuralpolar.cli.restart import check_unchanged, take_up
from neuralpolar.cli.wrappings import reported
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import MAX_LIST_SIZE, Decoder
from neuralpolar.design.request import Request
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.formats.code_file import digest
from neuralpolar.seeds import Purpose
from neuralpolar.tensors import BACKENDS


@dataclass(frozen=True)
class Case:
    """One decoder on one channel, with a code that is given or still to be designed."""

    entrant: Entrant
    link: Link
    code: PolarCode | Request


def run(config: DictConfig) -> None:
    job = Job(config)
    continues = take_up(job)
    list_sizes = [
        whole_number("list_size", size, 1, MAX_LIST_SIZE)
        for size in as_list("list_size", job.config["list_size"])
    ]
    for limit in "max_frames", "min_frame_errors":
        job.config[limit] = whole_number(limit, job.config[limit], 1)
    options: dict[str, Any] = {
        "backend": one_of("backend", job.config["backend"], BACKENDS),
        "adaptive": flag("adaptive", job.config["adaptive"]),
    }
    shards = whole_number("shards", job.config["shards"], 1)
    job.config["shard"] = whole_number("shard", job.config["shard"], 0, shards - 1)
    key, cases = _plan(job)
    if options["adaptive"] and not all(case.code.crc for case in cases):
        raise InputError("adaptive=true needs a CRC; add code.crc=crc16 or a longer one")
    comparison = Comparison(job, job.config, key)
    if continues:
        check_unchanged(job)
        comparison.points = read_points(job.out)[1] if (job.out / RESULT).exists() else []
        print(f"keeping {len(comparison.points)} finished point(s)")
    job.start(PRODUCTS, continues)

    try:
        for number, case in enumerate(cases):
            if missing := list_sizes[len(comparison.points) - number * len(list_sizes) :]:
                _measure_case(job, case, missing, options, comparison)
    finally:
        comparison.finish()


def _plan(job: Job) -> tuple[str | None, list[Case]]:
    """Check everything before the first simulation. Also return the swept channel parameter."""
    codes = _codes(job.config["code"])
    learned = load_checkpoints(job)
    if job.config["code"]["path"] is not None and not learned:
        adopt_process(job, str(job.config["code"]["path"]), getattr(codes[0], "process", None))
    channel = job.config["channel"]
    key = swept_key(channel)
    settings = [{**channel, key: value} for value in channel[key]] if key else [channel]
    cases = []
    for code in codes:
        for setting in settings:
            link = open_link(setting, code.rate).with_input(fixed_process(job))
            _test_source(job, link).wrapped(code.wrapping).check_length(code.n)
            names = job.config["decoders"]
            names = applicable(link, learned, code.wrapping) if names is None else names
            for name in as_list("decoders", names):
                for entrant in entrants(job, name, link, learned):
                    if isinstance(code, Request):
                        code.check_suits(entrant.model)
                    else:
                        Decoder(code, entrant.model)
                    cases.append(Case(entrant, link.with_input(entrant.model.process), code))
    return key, cases


def _codes(config: dict[str, Any]) -> list[PolarCode] | list[Request]:
    if config["path"] is None:
        return requests(config, rate=0.25)
    return [given_code(config)]


def _test_source(job: Job, link: Link) -> Source:
    return link.parts.test.shard(job.config["shard"], int(job.config["shards"]))


def _measure_case(
    job: Job, case: Case, list_sizes: list[int], options: dict[str, Any], comparison: Comparison
) -> None:
    entrant, code = case.entrant, case.code
    if isinstance(code, Request):
        code = run_design(job, [code], entrant.label, entrant.model, case.link)[0].code
    value = case.link.config[comparison.key] if comparison.key else None
    for size in list_sizes:
        who, extras = (entrant.decoder, entrant.label), reported(code, case.link.channel)
        point = Point(*who, code.n, size, value, ErrorCount(code.k), digest(code), extras)
        _measure(job, case, Decoder(code, entrant.model, size, **options), point, comparison)


def _measure(job: Job, case: Case, decoder: Decoder, point: Point, comparison: Comparison) -> None:
    shard, shards = job.config["shard"], int(job.config["shards"])
    most, enough = (-(-job.config[key] // shards) for key in ("max_frames", "min_frame_errors"))
    source, generator = (
        _test_source(job, case.link),
        job.generator(Purpose.TEST, *([shard] if shard else [])),
    )
    with (
        progress(f"decoding with {point.label}, N = {point.n}") as show,
        source.seeded_by(generator),
    ):

        def advance(count: ErrorCount) -> None:
            comparison.unfinished = replace(point, count=count)
            done = max(count.frames / most, count.frame_errors / enough)
            show(done, 1, f"{count.frame_errors} errors in {count.frames} frames")

        is_given = isinstance(case.code, PolarCode)
        count = count_errors(decoder, source, generator, most, enough, is_given, advance)
    comparison.add(replace(point, count=count))
