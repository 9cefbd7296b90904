"""The benchmark's plots."""

from pathlib import Path

from matplotlib.figure import Figure

from neuralpolar.benchmark.timing import Rows
from neuralpolar.evaluation.plots import save_figure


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
