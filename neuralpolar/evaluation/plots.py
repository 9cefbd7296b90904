"""Plots, drawn without a display."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuralpolar.evaluation.error_rates import ErrorCount
from neuralpolar.files import write_atomically

MARKERS = "osD^Pv<>"


def save_figure(figure: Figure, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_atomically(path, image.getvalue())


def label_points(axes: Axes, positions: Sequence[float]) -> None:
    """Put a tick at each measured position, and none elsewhere."""
    ticks = sorted(set(positions))
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def plot_error_rates(
    curves: Mapping[str, Sequence[tuple[float, ErrorCount]]],
    x_label: str,
    log_x: bool,
    title: str,
    path: Path,
) -> None:
    """FER with its interval, and BER. A point without errors shows as its upper bound."""
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    frame_axes, bit_axes = figure.subplots(1, 2, sharex=True)
    for number, (label, points) in enumerate(curves.items()):
        ordered = sorted(points, key=lambda point: point[0])
        x = np.array([position for position, _ in ordered])
        fer, ber, low, high = np.array([(c.fer, c.ber, *c.fer_interval) for _, c in ordered]).T
        seen = fer > 0
        color, marker = f"C{number}", MARKERS[number % len(MARKERS)]
        for axes, values in (frame_axes, fer), (bit_axes, ber):
            axes.plot(x[seen], values[seen], color=color, marker=marker, mfc="none", label=label)
        frame_axes.vlines(x[seen], low[seen], high[seen], color=color, alpha=0.6)
        frame_axes.plot(x[~seen], high[~seen], color=color, marker=r"$\downarrow$", ls="", ms=11)
    if not any(count.bit_errors for points in curves.values() for _, count in points):
        bit_axes.set_ylim(1e-6, 1)
        bit_axes.text(0.5, 0.5, "no errors", ha="center", transform=bit_axes.transAxes)
    for axes, name in (
        (frame_axes, "frame error rate (95 % interval)"),
        (bit_axes, "bit error rate"),
    ):
        axes.set(xscale="log" if log_x else "linear", yscale="log", xlabel=x_label, ylabel=name)
        axes.grid(alpha=0.3, which="both")
    label_points(frame_axes, [position for points in curves.values() for position, _ in points])
    for text in frame_axes.legend().get_texts():
        text.set_parse_math(False)
    figure.suptitle(title, parse_math=False)
    save_figure(figure, path)
