"""Comparing decoders over codes, channels and list sizes."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from neuralpolar.backends.choice import BACKENDS, check_device, keeping_to
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.checks import Config, InputError, as_list, flag, one_of, optional, whole_number
from neuralpolar.codes.polar import PolarCode, check_code
from neuralpolar.decoding.decoder import MAX_LIST_SIZE
from neuralpolar.decoding.equalising import equalise
from neuralpolar.design.request import Request, Sizes, requests
from neuralpolar.devices import DeviceLike
from neuralpolar.display import LOG
from neuralpolar.evaluation.comparison import METRICS, Comparison, ErrorRate
from neuralpolar.evaluation.ldpc import ScrambledLDPC
from neuralpolar.files import PathLike
from neuralpolar.formats.code_file import digest
from neuralpolar.formats.descriptions import varying_key
from neuralpolar.formats.migrations import without_later_keys
from neuralpolar.models.base import Model
from neuralpolar.models.exact import DRIFT_TOLERANCE
from neuralpolar.seeds import Purpose
from neuralpolar.training.link import ChannelLike, Link, as_link
from neuralpolar.workflows.decoder_list import DecoderList
from neuralpolar.workflows.decoders import DecoderSpec
from neuralpolar.workflows.design import designs
from neuralpolar.workflows.run_folder import RESULT, RunFolder, resumed_folder, stored_settings
from neuralpolar.workflows.shards import PRODUCTS, read_comparison, write_comparison
from neuralpolar.workflows.simulate import StoppingRule, measure
from neuralpolar.workflows.task import Task

# A name, a model, a model file, or a dictionary as `compare` describes it.
DecoderLike = Model | PathLike | DecoderSpec | Config


@dataclass(frozen=True)
class Sweep:
    """Channels that differ in `key`. They may depend on the code's rate, as Eb/N0 does."""

    key: str | None
    links: Callable[[float | None], list[Link]]

    @classmethod
    def of(cls, channels: object) -> "Sweep":
        if isinstance(channels, Sweep):
            return channels
        links = list(map(as_link, as_list("channel", channels)))
        key = varying_key([link.config for link in links])
        if len(links) > 1 and (not key or len({link.config[key] for link in links}) < len(links)):
            key = "channel"
            links = list(map(copy.copy, links))
            for number, link in enumerate(links):
                link.config = link.config | {key: number}
        return cls(key, lambda _: links)


@dataclass(frozen=True)
class _Case:
    """One decoder on one channel, with a code that is given or still to be designed."""

    spec: DecoderSpec
    link: Link
    code: PolarCode | Request | ScrambledLDPC
    _designed: dict[Request, PolarCode] = field(default_factory=dict)

    def code_for(self, list_size: int, task: Task, show: Callable[..., None]) -> Any:
        """The given code, or the design for that list. Lists that share a design get it once."""
        if not isinstance(self.code, Request):
            return self.code
        if (wanted := self.code.for_list(list_size)) not in self._designed:
            self._designed[wanted] = designs(task, self.spec, self.link, [wanted], show)[0].code
        return self._designed[wanted]


def compare(
    channel: ChannelLike | Sequence[ChannelLike] | Sweep,
    decoders: DecoderLike | Sequence[DecoderLike] | Mapping[str, DecoderLike] = "exact",
    n: Sizes | None = None,
    k: Sizes | None = None,
    *,
    rate: float | None = None,
    code: PolarCode | Sequence[PolarCode | Request] | None = None,
    process: InputProcess | None = None,
    list_size: Sizes = 1,
    adaptive: bool = False,
    crc_paths: int | None = None,
    backend: str = "auto",
    check_node: str = "exact",
    tolerance: float = DRIFT_TOLERANCE,
    iterations: int | None = None,
    max_frames: int = 100_000,
    min_frame_errors: int = 100,
    shard: int = 0,
    shards: int = 1,
    seed: int = 0,
    device: DeviceLike = "auto",
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: PathLike | bool | None = None,
    progress: bool = True,
    metrics: str | Sequence[str] = ("fer", "ber"),
    **design: Any,
) -> Comparison:
    """Measure decoders side by side, each with a code that is designed for it.

    Args:
        channel: A simulator, any callable x -> y, or a `Capture`. A list of them is a sweep.
        decoders: A list, or a dictionary by label, of models, model files, shipped models' names,
            "sc", "segmented" and "sct". "exact" means each of those three that applies.
            "equalised" is "sc" on the BCJR logits of the channel's trellis or, if it has none, of
            the first model. "bp" is `BeliefPropagation` on the logits of "sc", without a list.
            "ldpc" is Sionna's 5G LDPC code of the same size, with the first model or else the
            exact one as its turbo equaliser. An entry may also be a dictionary with a "label", a
            "process" of its own, and either a "decoder" as above or a "model" and other arguments
            of `train`. That model is then trained on each channel, and kept under `out`.
        n: The block length, or a list of them. By default 1024.
        k: The message bits, or a list of them.
        rate: In place of `k`. By default 0.25.
        code: In place of those: a code, or a list of them, that every decoder gets.
        process: The input for the exact decoders. By default that of the first model or code.
        list_size: The paths kept, or a list of such sizes. Each gets the code that suits it.
        adaptive: As for `Decoder`, like `crc_paths` and `backend`.
        check_node: For "sc": "exact", "minsum", or "minsum8" for 8-bit integers.
        tolerance: For "sct" on deletions: the FER that speed may cost.
        iterations: The most for "bp" and "ldpc". By default 20 and 100.
        max_frames: As for `simulate`, like `min_frame_errors`, `shard` and `shards`.
        out: A folder for the table and the plot, in which each point is kept as soon as it ends.
        metrics: The panels of that plot, out of "fer", "ber" and "time".
        resume: The folder of a comparison with the same arguments, whose finished points are kept.
            True continues the one in `out`, or starts it if there is none.
        seed: As for `train`, like `device`, `overwrite` and `progress`.
        **design: Arguments of `design_code`, such as `crc`, `target_fer` and `wrapping`. Its
            `frames` and `list_size` are `design_frames` and `design_list_size` here.

    Examples:
        >>> rows = npl.compare(npl.channels.Ising(), ["sc", "sct"], n=64, design_frames=2000)
        >>> [(row.label, row.fer < 0.02) for row in rows]
        [('sc', False), ('sct', True)]
    """
    earlier = resumed_folder(resume, out)
    folder = (task := Task(seed, device, out or earlier, overwrite, progress)).folder
    rule, sweep = StoppingRule(max_frames, min_frame_errors, shard, shards), Sweep.of(channel)
    sizes = as_list("list_size", list_size)
    sizes = [whole_number("list_size", size, 1, MAX_LIST_SIZE) for size in sizes]
    options: Config = {"backend": one_of("backend", backend, BACKENDS)}
    options["adaptive"] = flag("adaptive", adaptive)
    if crc_paths is not None:
        options["crc_paths"] = whole_number("crc_paths", crc_paths, 1)
    check_device(backend, task.device)
    iterations = optional(whole_number, "iterations", iterations, 1)
    metrics = [one_of("metrics", metric, METRICS) for metric in as_list("metrics", metrics)]
    codes = _codes(code, n, k, rate, design)
    listed = DecoderList(decoders, task, bool(earlier), check_node, tolerance)
    if adaptive and not all(code.crc for code in codes):
        raise InputError("adaptive=true needs a CRC; add code.crc=crc16 or a longer one")
    process = process or (listed.models or codes)[0].process
    if not earlier and not all(entry.name or entry.spec for entry in listed.entries):
        folder.check_free(PRODUCTS)  # before minutes of training
    cases = [
        case
        for code in codes
        for link in sweep.links(code.rate)
        for case in _cases(listed, link.with_input(process).at_lengths(code.length), code, rule)
    ]

    shown = cases[0].link.config | ({sweep.key: None} if sweep.key else {})
    decoding = {"check_node": check_node, "tolerance": tolerance, "list_size": sizes, **options}
    decoding |= {"iterations": iterations} if any(case.spec.iterative for case in cases) else {}
    accounts = list(map(_account, cases))
    folder.describe(resume=None, channel=shown, cases=accounts, **decoding, **vars(rule))
    rows = _finished_points(folder) if earlier else ()
    comparison = Comparison(rows, sweep.key, folder.settings, is_complete=False)
    folder.claim(PRODUCTS, bool(earlier))

    def keep(row: ErrorRate) -> None:
        nonlocal comparison
        comparison = replace(comparison, unfinished=row)

    points = [(case, size) for case in cases for size in ([1] if case.spec.iterative else sizes)]
    try:
        with task.progress("comparing") as show, keeping_to(backend):
            for case, size in points[len(comparison) :]:
                spec, is_coset = case.spec, not isinstance(case.code, PolarCode)
                decoder = spec.build(case.code_for(size, task, show), size, iterations, **options)
                draws = rule.generator(task)
                row = measure(decoder, spec, case.link, rule, draws, is_coset, show, keep)
                comparison = replace(comparison, rows=(*comparison, row), unfinished=None)
                write_comparison(folder, comparison, is_final=False)
        comparison = replace(comparison, is_complete=True)
    finally:
        if comparison or comparison.unfinished:
            write_comparison(folder, comparison, metrics=metrics)
    return comparison


def _finished_points(folder: RunFolder) -> tuple[ErrorRate, ...]:
    """The points of the comparison that is resumed, whose settings must be those of this one."""
    assert folder.path
    if ("cases" in folder.settings) != ("cases" in (stored_settings(folder.path) or {})):
        raise InputError(f"{folder.path} must be resumed as it began: by the command or in Python")
    folder.check_unchanged()
    rows = read_comparison(folder.path).rows if (folder.path / RESULT).exists() else ()
    LOG.info("keeping %s finished point(s)", len(rows))
    return rows


def _codes(
    codes: object, n: Sizes | None, k: Sizes | None, rate: float | None, design: Config
) -> Sequence[PolarCode | Request]:
    if codes is not None:
        if design or any(size is not None for size in (n, k, rate)):
            raise InputError("code fixes the code; leave out n, k, rate and the design's arguments")
        listed = as_list("code", codes)
        return [code if isinstance(code, Request) else check_code(code) for code in listed]
    if "frames" in design:
        raise InputError("frames is ambiguous here; give max_frames or design_frames")
    if k is None and rate is None and design.get("target_fer") is None:
        rate = 0.25
    options = {key.removeprefix("design_"): value for key, value in design.items()}
    return requests(1024 if n is None else n, k, rate, **{"list_size": None} | options)


def _cases(
    listed: DecoderList, link: Link, code: PolarCode | Request, rule: StoppingRule
) -> Iterator[_Case]:
    """The cases for one code on one link, all checked before the first simulation."""
    link.splits.test.shard(rule.shard, rule.shards).wrapped(code.wrapping).check_length(code.n)
    for spec in listed.specs_for(link, code):
        sent: PolarCode | Request | ScrambledLDPC = code
        if spec.decoder == "ldpc":
            # A request says True, False or "auto". A code has a seed, which may be 0.
            is_interleaved = code.interleaver is True or type(code.interleaver) is int
            strengths = _bit_strengths(listed.task, spec.model, link, code.length)
            sent = ScrambledLDPC(code.length, code.k, strengths, is_interleaved)
        if not isinstance(sent, Request):
            spec.build(sent)
        else:
            sent.check_suits(spec.model)
            if spec.iterative:
                spec.build(sent.empty())
        yield _Case(spec, link.with_input(spec.model.process), sent)


def _bit_strengths(task: Task, model: Model, link: Link, n: int) -> Tensor:
    """The mean probability with which the model gets each of a symbol's bits right."""
    source, width = link.observed_by(model).design, model.layout.bits_per_symbol
    if width == 1 or n < width:
        return torch.ones(1, device=task.device)
    with source.seeded_by(generator := task.generator(Purpose.DESIGN)):
        logits = equalise(model, source.draw(2 + 2**14 // n, n, generator).y, n)
    return logits.abs().sigmoid().unfold(1, width, width).mean((0, 1)).detach()


def _account(case: _Case) -> str:
    """What must be the same if counts are to be continued or added up."""
    model, code = case.spec.model, case.code
    link = {key: value for key, value in case.link.provenance().items() if key != "samples_seen"}
    link["channel"] = without_later_keys(link["channel"])
    summary = hashlib.sha256(repr((link, model.process, model)).encode())
    for weights in model.state_dict().values():
        summary.update(weights.cpu().double().numpy(force=True).tobytes())
    summary.update((digest(code) if isinstance(code, PolarCode) else repr(code)).encode())
    if isinstance(code, Request) and (code.mean_power, code.multilevel) != (None, "auto"):
        summary.update(repr((code.mean_power, code.multilevel)).encode())
    return f"{case.spec.label}, N = {code.n}: {summary.hexdigest()[:8]}"
