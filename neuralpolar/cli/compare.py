"""`neuralpolar compare`."""

from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig

from neuralpolar.checks import InputError, flag, one_of, whole_number
from neuralpolar.cli.channels import Link, open_link, swept_key, title
from neuralpolar.cli.codes import requests, run_design
from neuralpolar.cli.comparison import PRODUCTS, Comparison, Point
from neuralpolar.cli.decoders import Entrant, applicable, entrants, load_checkpoints
from neuralpolar.cli.display import progress
from neuralpolar.cli.inputs import adopt_process, fixed_process
from neuralpolar.cli.job import Job, as_list
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import MAX_LIST_SIZE, Decoder
from neuralpolar.design.monte_carlo import Request
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.io.code_file import load_code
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
    key, cases = _plan(job)
    if options["adaptive"] and not all(case.code.crc for case in cases):
        raise InputError("adaptive=true needs a CRC; add code.crc=crc16 or a longer one")
    job.start(PRODUCTS)

    comparison = Comparison(job, title(job.config["channel"]), key)
    try:
        for case in cases:
            entrant, code = case.entrant, case.code
            if isinstance(code, Request):
                code = run_design(
                    job, code, entrant.label, entrant.model, case.link.parts.design
                ).code
            for list_size in list_sizes:
                count = _measure(job, case, Decoder(code, entrant.model, list_size, **options))
                value = case.link.config[key] if key else None
                comparison.add(
                    Point(entrant.decoder, entrant.label, code.n, list_size, value, count)
                )
    finally:
        comparison.show()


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
            link.parts.test.check_length(code.n)
            names = job.config["decoders"]
            names = applicable(link, learned) if names is None else names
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
    code = load_code(str(config["path"]))
    for key in "n", "k", "rate", "target_fer", "crc":
        if config[key] is not None and config[key] != getattr(code, key, None):
            raise InputError(f"code.path fixes the code; leave out code.{key}={config[key]}")
    config["order"] = code.order
    return [code]


def _measure(job: Job, case: Case, decoder: Decoder) -> ErrorCount:
    most, enough = job.config["max_frames"], job.config["min_frame_errors"]
    with progress(f"decoding with {case.entrant.label}, N = {decoder.code.n}") as show:

        def advance(count: ErrorCount) -> None:
            done = max(count.frames / most, count.frame_errors / enough)
            show(done, 1, f"{count.frame_errors} errors in {count.frames} frames")

        source, generator = case.link.parts.test, job.generator(Purpose.TEST)
        is_given = isinstance(case.code, PolarCode)
        return count_errors(decoder, source, generator, most, enough, is_given, advance)
