"""Running the benchmark's parts, and reporting each as it ends."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import torch

from neuralpolar.benchmark import (
    backends,
    decoders,
    families,
    learned,
    networks,
    plots,
    receivers,
    rounding,
    scaling,
    sionna_peer,
    sources,
    training,
    wrapped,
)
from neuralpolar.benchmark.timing import Bench, hardware
from neuralpolar.checks import as_list, flag, one_of, real_number, whole_number
from neuralpolar.display import LOG, table
from neuralpolar.files import existing_file, write_atomically, write_csv
from neuralpolar.seeds import Purpose
from neuralpolar.workflows.task import Task

TABLES = "tables.md"
_PLOTS = {
    "decoders": ("speed.png", plots.plot_speeds),
    "complexity": ("complexity.png", plots.plot_complexity),
}
_TITLES = {
    "decoders": "A (1024, 512) code: AWGN at Eb/N0 = 2 dB, or ISI for the trellis",
    "backends": "From y to the message, for a (1024, 512) code with a CRC and frozen values",
    "octets": "Min-sum SC of the (1024, 512) code, in frames a second",
    "rounding": "8-bit min-sum against float32, on AWGN",
    "simulation": "The loop behind `compare`, with SC on AWGN",
    "learned": "The default neural_trellis beside sct, at N = 1024",
    "recording": "The default neural_trellis on a recording, at N = 1024 and rate 0.9",
    "receivers": "The receivers that estimate gains, on ten times as much too",
    "threads": "Training on the CPU, against its time on one thread",
    "nsc": "nsc at N = 1024; its authors' code does 248 frames and 104 blocks a second on 2 cores",
    "complexity": "Time per frame on ISI channels, N = 1024",
    "lengths": "Time per frame over N log2 N",
    "batches": "Working memory of exact SC",
    "lists": "Long lists at N = 1024",
    "families": "PAC and 5G codes and belief propagation on AWGN, each above its peer",
    "deletion": "The deletion channel at K = N / 2, with guard bands n0 = 4, xi = 0.1",
    "strands": "Strands of 110 letters with k = 176, at 2 % of each kind of error",
    "sparse": "Exact SC with a sparse generator, at K = N / 2 on AWGN",
    "compression": "Files through `compress` and `decompress`, beside zlib and lzma",
    "source_design": "Density evolution for a ternary source, with mu = 16",
    "sionna_compiled": "Sionna under torch.compile",
}


def bench(
    task: Task, parts: Any, quick: bool, compile_seconds: float, threads: Any, recording: Any = None
) -> dict[str, Any]:
    names = as_list("parts", parts)
    wanted = [one_of("parts", name, _TITLES) for name in names]
    pace = (0.0, 1) if flag("quick", quick) else (0.4, 5)
    limit = real_number("compile_seconds", compile_seconds, 1)
    if threads is not None:
        torch.set_num_threads(whole_number("threads", threads, 1, 1024))
    path = None if recording is None else str(existing_file(str(recording), "recording"))
    task.folder.claim([TABLES, *(name for name, _ in _PLOTS.values())])

    LOG.info(machine := hardware(task.device))
    result: dict[str, Any] = {
        "hardware": machine,
        "versions": {p: version(p) for p in ("torch", "numba", *sionna_peer.distributions())},
    }
    if not sionna_peer.is_installed():
        LOG.info("Sionna is not installed; the extra `bench` adds it for comparison")
    pages = [", ".join([machine, *(" ".join(own) for own in result["versions"].items())])]
    task.folder.report(result)
    for name in wanted:
        with task.progress("measuring") as show, torch.no_grad():
            timer = Bench(task.generator(Purpose.TEST), *pace, lambda note: show(0, None, note))
            result[name] = _parts(timer, quick, limit, path)[name]()
        task.folder.report(result)
        if rows := _as_text(result[name]):
            LOG.info("\n%s", table(_TITLES[name], rows))
            pages.append(f"{_TITLES[name]}\n\n{_markdown(rows)}")
        if rows and task.folder.path:
            write_csv(task.folder.path / f"{name}.csv", rows)
        if task.folder.path:
            write_atomically(task.folder.path / TABLES, "\n\n".join(pages) + "\n")
        if name in _PLOTS and task.folder.path:
            _PLOTS[name][1](result[name], machine, task.folder.path / _PLOTS[name][0])
    return result


def _parts(
    bench: Bench, quick: bool, limit: float, path: str | None
) -> dict[str, Callable[[], Any]]:
    frames = 32 if quick else 2**16 if bench.device.type == "cpu" else 2**18

    def sionna_compiled() -> list[dict[str, Any]]:
        if not sionna_peer.is_installed():
            return []
        code = decoders.awgn_code(bench)
        return [
            {"decoder": name, **sionna_peer.compiled_speed(code, size, batch, bench.device, limit)}
            for name, size, batch in (("SC", 1, 16384), ("list 8", 8, 256))
        ]

    return {
        "decoders": lambda: decoders.decoder_speeds(bench, frames),
        "simulation": lambda: decoders.simulation_speeds(bench, frames),
        "backends": lambda: backends.backend_speeds(bench, quick),
        "octets": lambda: rounding.speeds(bench, max(8, frames // 16)),
        "rounding": lambda: rounding.losses(bench, 2**15 if quick else 2**30),
        "learned": lambda: learned.trellis_speeds(bench, quick),
        "recording": lambda: learned.recording_speed(bench, path, quick) if path else [],
        "receivers": lambda: receivers.receiver_speeds(bench, quick),
        "threads": lambda: (
            training.training_times(bench, quick) if bench.device.type == "cpu" else []
        ),
        "nsc": lambda: networks.nsc_speed(bench, quick),
        "complexity": lambda: scaling.by_memory(bench, range(1, 3 if quick else 7)),
        "lengths": lambda: scaling.by_length(bench, range(10, 12 if quick else 17), 128 * frames),
        "batches": lambda: scaling.by_batch(bench, frames // 4),
        "lists": lambda: scaling.long_lists(bench, 4 if quick else 256),
        "families": lambda: families.family_speeds(bench, quick),
        "deletion": lambda: wrapped.deletion_speeds(bench, quick),
        "strands": lambda: wrapped.strand_speeds(bench, quick),
        "sparse": lambda: wrapped.sparse_speeds(bench, quick),
        "compression": lambda: sources.file_speeds(bench, quick),
        "source_design": lambda: sources.design_speed(bench, quick),
        "sionna_compiled": sionna_compiled,
    }


def _as_text(result: dict[str, Any] | list[dict[str, Any]]) -> list[dict[str, str]]:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)

    if isinstance(result, dict):
        result = [
            {"figure": key.replace("_", " "), "value": value} for key, value in result.items()
        ]
    keys = dict.fromkeys(key for row in result for key in row)
    return [{key.replace("_", " "): text(row.get(key)) for key in keys} for row in result]


def _markdown(rows: list[dict[str, str]]) -> str:
    rule = ["---", *["--:"] * (len(rows[0]) - 1)]
    lines = [list(rows[0]), rule, *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
