"""Running the benchmark's parts, and reporting each as it ends."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from neuralpolar.benchmark import (
    backends,
    decoders,
    extensions,
    learned,
    library,
    scaling,
    sionna_peer,
)
from neuralpolar.benchmark.timing import Bench, Rows, hardware
from neuralpolar.checks import Config, as_list, flag, one_of, real_number, whole_number
from neuralpolar.display import LOG, table
from neuralpolar.evaluation.plots import save_figure
from neuralpolar.files import existing_file, write_atomically, write_csv
from neuralpolar.seeds import Purpose
from neuralpolar.workflows.task import Task

TABLES = "tables.md"
_TITLES = {
    "decoders": "A (1024, 512) code: AWGN at Eb/N0 = 2 dB, or ISI for the trellis",
    "backends": "From y to the message, for a (1024, 512) code with a CRC and frozen values",
    "octets": "Min-sum SC of the (1024, 512) code, in frames a second",
    "library": "Exported libraries for the (1024, 512) code in 5G's order, by min-sum, one thread",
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
    "shaping": "A shaped (1536, 896) code on 64-QAM at Es/N0 = 11.6 dB, with lists of 8",
    "deletion": "The deletion channel at K = N / 2, with guard bands n0 = 4, xi = 0.1",
    "strands": "Strands of 110 letters with k = 176, at 2 % of each kind of error",
    "sparse": "Exact SC with a sparse generator, at K = N / 2 on AWGN",
    "compression": "Files through `compress` and `decompress`, beside zlib and lzma",
    "source_design": "Density evolution for a ternary source, with mu = 16",
    "sionna_compiled": "Sionna under torch.compile",
}


def plot_speeds(rows: Rows, title: str, path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    ordered = sorted(rows, key=lambda row: row["frames_per_second"])
    names, speeds = ([row[key] for row in ordered] for key in ("decoder", "frames_per_second"))
    bars = axes.barh(names, speeds, color=["C1" if "Sionna" in name else "C0" for name in names])
    axes.bar_label(bars, [f"{speed:,.0f}" for speed in speeds], padding=3)
    axes.set(xscale="log", xlabel="frames per second, (1024, 512) code")
    axes.margins(x=0.15)
    figure.suptitle(title)
    save_figure(figure, path)


def plot_complexity(rows: Rows, title: str, path: Path) -> None:
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    memories = [row["memory"] for row in rows]
    for name, label in ("sct", "sct, with $2^m$ states"), ("nsc", "nsc"):
        axes.plot(memories, [row[f"{name}_ms"] for row in rows], marker="o", label=label)
    axes.set(yscale="log", xticks=memories, xlabel="ISI memory m", ylabel="ms per frame, N = 1024")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.suptitle(title, fontsize="medium")
    save_figure(figure, path)


def bench(
    task: Task,
    parts: str | list[str],
    quick: bool,
    compile_seconds: float,
    threads: int | None,
    recording: str | None = None,
) -> Config:
    wanted = [one_of("parts", name, _TITLES) for name in as_list("parts", parts)]
    folder, quick = task.folder, flag("quick", quick)
    limit = real_number("compile_seconds", compile_seconds, 1)
    if threads is not None:
        torch.set_num_threads(whole_number("threads", threads, 1, 1024))
    path = None if recording is None else str(existing_file(str(recording), "recording"))
    folder.claim([TABLES, *(name for name, _ in _PLOTS.values())])

    LOG.info(machine := hardware(task.device))
    versions = {name: version(name) for name in ("torch", "numba", *sionna_peer.distributions())}
    result: Config = {"hardware": machine, "versions": versions}
    if not sionna_peer.is_installed():
        LOG.info("Sionna is not installed; the extra `bench` adds it for comparison")
    pages = [", ".join([machine, *(" ".join(pair) for pair in result["versions"].items())])]
    folder.report(result)
    for name in wanted:
        with task.progress("measuring") as show, torch.no_grad():
            timer = Bench(task.generator(Purpose.TEST), quick, lambda note: show(0, None, note))
            result[name] = _parts(limit, path)[name](timer)
        folder.report(result)
        if rows := _as_text(result[name]):
            LOG.info("\n%s", table(_TITLES[name], rows))
            pages.append(f"{_TITLES[name]}\n\n{_markdown(rows)}")
        if rows and folder.path:
            write_csv(folder.path / f"{name}.csv", rows)
        if folder.path:
            write_atomically(folder.path / TABLES, "\n\n".join(pages) + "\n")
        if name in _PLOTS and folder.path:
            _PLOTS[name][1](result[name], machine, folder.path / _PLOTS[name][0])
    return result


def _parts(limit: float, path: str | None) -> dict[str, Callable[[Bench], Any]]:
    return {
        "decoders": decoders.decoder_speeds,
        "simulation": decoders.simulation_speeds,
        "backends": backends.backend_speeds,
        "octets": decoders.int8_speeds,
        "rounding": decoders.int8_losses,
        "library": library.library_speeds,
        "learned": learned.trellis_speeds,
        "recording": lambda bench: learned.recording_speed(bench, path) if path else [],
        "receivers": extensions.receiver_speeds,
        "threads": learned.training_times,
        "nsc": learned.nsc_speed,
        "complexity": scaling.by_memory,
        "lengths": scaling.by_length,
        "batches": scaling.by_batch,
        "lists": scaling.long_lists,
        "families": backends.family_speeds,
        "shaping": backends.shaping_speeds,
        "deletion": extensions.deletion_speeds,
        "strands": extensions.strand_speeds,
        "sparse": extensions.sparse_speeds,
        "compression": extensions.file_speeds,
        "source_design": extensions.design_speed,
        "sionna_compiled": partial(decoders.sionna_compiled, limit=limit),
    }


def _as_text(result: Config | Rows) -> list[dict[str, str]]:
    def text(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)

    if isinstance(result, dict):
        result = [{"figure": key.replace("_", " "), "value": result[key]} for key in result]
    keys = dict.fromkeys(key for row in result for key in row)
    return [{key.replace("_", " "): text(row.get(key)) for key in keys} for row in result]


def _markdown(rows: list[dict[str, str]]) -> str:
    rule = ["---", *["--:"] * (len(rows[0]) - 1)]
    lines = [list(rows[0]), rule, *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


_PLOTS = {"decoders": ("speed.png", plot_speeds), "complexity": ("complexity.png", plot_complexity)}
