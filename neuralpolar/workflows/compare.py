"""Comparing decoders over codes, channels and list sizes."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from neuralpolar.backends.choice import BACKENDS, check_device
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.checks import InputError, as_list, flag, one_of, whole_number
from neuralpolar.codes.polar import PolarCode, check_code
from neuralpolar.decoding.belief_propagation import ITERATIONS, BeliefPropagation
from neuralpolar.decoding.decoder import MAX_LIST_SIZE, Decoder
from neuralpolar.deletion.drift import TOLERANCE
from neuralpolar.design.request import Request, requests
from neuralpolar.display import LOG
from neuralpolar.evaluation.comparison import METRICS, Comparison, ErrorRate
from neuralpolar.evaluation.ldpc import LDPCDecoder, ScrambledLDPC
from neuralpolar.files import PathLike
from neuralpolar.formats.code_file import digest
from neuralpolar.training.link import Link, as_link, varying_key
from neuralpolar.workflows.decoder_list import Lineup
from neuralpolar.workflows.decoders import Entrant
from neuralpolar.workflows.design import designs
from neuralpolar.workflows.shards import PRODUCTS, read_comparison, write_comparison
from neuralpolar.workflows.simulate import Effort, measure
from neuralpolar.workflows.task import RESULT, Task, resumed_folder, stored_settings


@dataclass(frozen=True)
class Sweep:
    """Channels that differ in `key`. They may depend on the code's rate, as Eb/N0 does."""

    key: str | None
    links: Callable[[float | None], list[Link]]

    @classmethod
    def of(cls, channels: Any) -> "Sweep":
        if isinstance(channels, Sweep):
            return channels
        links = list(map(as_link, as_list("channel", channels)))
        key = varying_key([link.config for link in links])
        if len(links) > 1 and (not key or len({link.config[key] for link in links}) < len(links)):
            key = "channel"
            links = [replace(own, config=own.config | {key: i}) for i, own in enumerate(links)]
        return cls(key, lambda _: links)


@dataclass(frozen=True)
class _Case:
    """One decoder on one channel, with a code that is given or still to be designed."""

    entrant: Entrant
    link: Link
    code: PolarCode | Request | ScrambledLDPC


def compare(
    channel: Any,
    decoders: Any = "exact",
    n: Any = None,
    k: Any = None,
    *,
    rate: float | None = None,
    code: Any = None,
    process: InputProcess | None = None,
    list_size: Any = 1,
    adaptive: bool = False,
    crc_paths: int | None = None,
    backend: str = "auto",
    check_node: str = "exact",
    tolerance: float = TOLERANCE,
    iterations: int = ITERATIONS,
    max_frames: int = 100_000,
    min_frame_errors: int = 100,
    shard: int = 0,
    shards: int = 1,
    seed: int = 0,
    device: Any = "auto",
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: PathLike | bool | None = None,
    progress: bool = True,
    metrics: Any = ("fer", "ber"),
    **design: Any,
) -> Comparison:
    """Measure decoders side by side, each with a code that is designed for it.

    Args:
        channel: A simulator, any callable x -> y, or a `Capture`. A list of them is a sweep.
        decoders: A list, or a dictionary by label, of models, model files, shipped models' names,
            "sc", "segmented" and "sct". "exact" means each of those three that applies.
            "equalised" is "sc" on the BCJR logits of the channel's trellis or, if it has none, of
            the first model. "bp" is `BeliefPropagation` on the logits of "sc", without a list.
            "ldpc" is Sionna's 5G LDPC code of the same size, on the first model's logits or else
            on the exact ones. An entry may also be a dictionary with a "label", a "process" of its
            own, and either a "decoder" as above or a "model" and other arguments of `train`. That
            model is then trained on each channel, and kept under `out`.
        n: The block length, or a list of them. By default 1024.
        k: The message bits, or a list of them.
        rate: In place of `k`. By default 0.25.
        code: In place of those: a code, or a list of them, that every decoder gets.
        process: The input for the exact decoders. By default that of the first model or code.
        list_size: The paths kept, or a list of such sizes.
        adaptive: As for `Decoder`, like `crc_paths` and `backend`.
        check_node: For "sc": "exact", "minsum", or "minsum8" for 8-bit integers.
        tolerance: For "sct" on deletions: the FER that speed may cost.
        iterations: For "bp" and "ldpc": the most rounds.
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
    task = Task(seed, device, out or earlier, overwrite, progress)
    effort, sweep = Effort(max_frames, min_frame_errors, shard, shards), Sweep.of(channel)
    sizes = [
        whole_number("list_size", own, 1, MAX_LIST_SIZE) for own in as_list("list_size", list_size)
    ]
    options: dict[str, Any] = {
        "backend": one_of("backend", backend, BACKENDS),
        "adaptive": flag("adaptive", adaptive),
    }
    if crc_paths is not None:
        options["crc_paths"] = whole_number("crc_paths", crc_paths, 1)
    check_device(backend, task.device)
    iterations = whole_number("iterations", iterations, 1)
    metrics = [one_of("metrics", own, METRICS) for own in as_list("metrics", metrics)]
    codes = _codes(code, n, k, rate, design)
    lineup = Lineup(decoders, task, bool(earlier), check_node, tolerance)
    if adaptive and not all(own.crc for own in codes):
        raise InputError("adaptive=true needs a CRC; add code.crc=crc16 or a longer one")
    process = process or getattr([*lineup.models, *codes][0], "process", None)
    if not earlier and any(own.decoder is None for own in lineup.entries):
        task.check_free(PRODUCTS)  # before minutes of training
    cases = [
        case
        for own in codes
        for link in sweep.links(own.rate)
        for case in _cases(lineup, link.with_input(process).at_lengths(own.length), own, effort)
    ]
    shown = cases[0].link.config | ({sweep.key: None} if sweep.key else {})
    own = {"check_node": check_node, "tolerance": tolerance, "list_size": sizes, **options}
    own |= {"iterations": iterations} if lineup.iterates else {}
    task.describe(
        resume=None, channel=shown, cases=list(map(_account, cases)), **own, **vars(effort)
    )
    found = Comparison((), sweep.key, task.settings)
    if earlier:
        if ("cases" in task.settings) != ("cases" in (stored_settings(earlier) or {})):
            raise InputError(f"{earlier} must be resumed as it began: by the command or in Python")
        task.check_unchanged()
        found = replace(
            found, rows=read_comparison(earlier).rows if (earlier / RESULT).exists() else ()
        )
        LOG.info("keeping %s finished point(s)", len(found))
    task.start(PRODUCTS, bool(earlier))

    def keep(row: ErrorRate) -> None:
        nonlocal found
        found = replace(found, unfinished=row)

    try:
        with task.progress("comparing") as show:
            before = 0
            for case in cases:
                entrant, link, made = case.entrant, case.link, case.code
                lists = [1] if entrant.decoder in ("bp", "ldpc") else sizes
                for size in lists[len(found) - before :]:
                    if isinstance(made, Request):
                        made = designs(task, entrant, link, [made], show)[0].code
                    decoder = _decoder(made, entrant, size, iterations, **options)
                    draws, is_coset = effort.generator(task), not isinstance(case.code, PolarCode)
                    row = measure(decoder, entrant, link, effort, draws, is_coset, show, keep)
                    found = replace(found, rows=(*found, row), unfinished=None)
                    write_comparison(task, found, is_final=False)
                before += len(lists)
    finally:
        if found or found.unfinished:
            write_comparison(task, found, metrics=metrics)
    return found


def _decoder(
    code: Any, entrant: Entrant, size: int = 1, iterations: int = 1, **options: Any
) -> Any:
    if entrant.decoder == "ldpc":
        return LDPCDecoder(code, entrant.model, iterations)
    if entrant.decoder == "bp":
        return BeliefPropagation(code, entrant.model, iterations)
    return Decoder(code, entrant.model, size, **options)


def _codes(code: Any, n: Any, k: Any, rate: Any, design: dict[str, Any]) -> list[Any]:
    if code is not None:
        if design or any(own is not None for own in (n, k, rate)):
            raise InputError("code fixes the code; leave out n, k, rate and the design's arguments")
        return [
            own if isinstance(own, Request) else check_code(own) for own in as_list("code", code)
        ]
    if "frames" in design:
        raise InputError("frames is ambiguous here; give max_frames or design_frames")
    if k is None and rate is None and design.get("target_fer") is None:
        rate = 0.25
    options = {key.removeprefix("design_"): value for key, value in design.items()}
    return requests(1024 if n is None else n, k, rate, **options)


def _cases(lineup: Lineup, link: Link, code: Any, effort: Effort) -> Iterator[_Case]:
    """Everything is checked before the first simulation."""
    link.parts.test.shard(effort.shard, effort.shards).wrapped(code.wrapping).check_length(code.n)
    for entrant in lineup.on(link, code):
        model, own = entrant.model, code
        if entrant.decoder == "ldpc":
            is_interleaved = code.interleaver is not False and code.interleaver not in (
                None,
                "auto",
            )
            width = model.layout.bits_per_symbol
            own = ScrambledLDPC(code.length, code.k, width, is_interleaved, lineup.task.device)
        if isinstance(own, Request):
            own.check_suits(model)
        if entrant.decoder == "bp" or not isinstance(own, Request):
            _decoder(own.empty() if isinstance(own, Request) else own, entrant)
        yield _Case(entrant, link.with_input(model.process), own)


def _account(case: _Case) -> str:
    """What must be the same if counts are to be continued or added up."""
    model, code = case.entrant.model, case.code
    link = {key: value for key, value in case.link.provenance().items() if key != "samples_seen"}
    summary = hashlib.sha256(repr((link, model.process, model)).encode())
    for weights in model.state_dict().values():
        summary.update(weights.cpu().double().numpy(force=True).tobytes())
    summary.update((digest(code) if isinstance(code, PolarCode) else repr(code)).encode())
    return f"{case.entrant.label}, N = {code.n}: {summary.hexdigest()[:8]}"
