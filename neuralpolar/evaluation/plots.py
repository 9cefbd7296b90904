"""Plots of error rates."""

import io
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuralpolar.checks import InputError, flag, one_of
from neuralpolar.evaluation.comparison import ErrorRate
from neuralpolar.evaluation.limits import limit_for
from neuralpolar.files import PathLike, write_atomically
from neuralpolar.recordings.link import title, varying_key

MARKERS = "osD^Pv<>"
_AXES = {"N": "block length N", "K": "message bits K", "L": "list size"}


def save_figure(figure: Figure, path: PathLike) -> None:
    image, formats = io.BytesIO(), figure.canvas.get_supported_filetypes()
    suffix = one_of("the suffix of out", Path(path).suffix[1:].lower() or "png", formats)
    figure.savefig(image, format=suffix, dpi=110)
    write_atomically(path, image.getvalue())


def label_points(axes: Axes, positions: Sequence[float]) -> None:
    """Put a tick at each measured position, and none elsewhere."""
    ticks = sorted(set(positions))
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def plot_error_rates(
    rows: ErrorRate | Iterable[ErrorRate],
    ax: Axes | None = None,
    *,
    metric: str = "fer",
    limit: bool = False,
    out: PathLike | None = None,
) -> Axes:
    """Draw error rates against whichever varies first: the channel, N, K or the list size.

    The FER has its 95 % interval, and a point without errors is an arrow at its upper bound.

    Args:
        rows: What `compare` returned, or one or more results of `simulate`.
        ax: The axes to draw on. By default pyplot makes a figure.
        metric: "fer" or "ber".
        limit: Whether to add the `normal_approximation` to the FER, where the channel has one.
        out: A file for the figure, in the format of its suffix.

    Examples:
        >>> channels = [npl.channels.AWGN(ebn0_db=db, rate=0.5) for db in (0, 1, 2)]
        >>> rows = npl.compare(channels, n=64, k=32, method="gaussian")
        >>> npl.plot_error_rates(rows).get_xlabel()
        'ebn0_db'
    """
    points = [rows] if isinstance(rows, ErrorRate) else list(rows)
    if not points or not all(isinstance(row, ErrorRate) for row in points):
        raise InputError("rows must hold one or more results of simulate or compare")
    is_fer = one_of("metric", metric, ("fer", "ber")) == "fer"
    if ax is None:
        from matplotlib import pyplot  # it looks for a display

        ax = pyplot.subplots(layout="constrained")[1]
    axis, curves = _curves(points, getattr(rows, "swept", None))
    for number, (label, curve) in enumerate(curves.items(), len(ax.get_legend_handles_labels()[1])):
        own = ((x, getattr(row, metric), *row.fer_interval) for x, row in curve)
        x, rate, low, high = np.array(sorted(own)).T
        seen, color = rate > 0, f"C{number}"
        marker = MARKERS[number % len(MARKERS)]
        ax.plot(x[seen], rate[seen], color=color, marker=marker, mfc="none", label=label)
        if is_fer:
            ax.vlines(x[seen], low[seen], high[seen], color=color, alpha=0.6)
            ax.plot(x[~seen], high[~seen], color=color, marker=r"$\downarrow$", ls="", ms=11)
    if not is_fer and not any(row.bit_errors for row in points):
        ax.set_ylim(1e-6, 1)
        ax.text(0.5, 0.5, "no errors", ha="center", transform=ax.transAxes)
    if flag("limit", limit) and is_fer:
        _draw_limits(ax, curves.values())
    name = "frame error rate (95 % interval)" if is_fer else "bit error rate"
    scale = "log" if axis in ("N", "L") else "linear"
    ax.set(xscale=scale, yscale="log", xlabel=_AXES.get(axis, axis), ylabel=name)
    ax.grid(alpha=0.3, which="both")
    label_points(ax, [x for line in ax.lines for x in np.ravel(line.get_xdata())] or [x[0]])
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
    if out is not None:
        save_figure(ax.figure.figure, out)
    return ax


def _draw_limits(ax: Axes, curves: Iterable[list[Any]]) -> None:
    """One line for each family of codes. A limit far below the points would squeeze them."""
    found = cache(lambda channel, n, k: limit_for(json.loads(channel), n, k))
    lines = {
        tuple(
            sorted(
                (x, found(json.dumps(row.channel, default=str), row.n, row.k) or 0)
                for x, row in curve
            )
        )
        for curve in curves
        if not any(row.extras for _, row in curve)
    }
    ax.set_yscale("log")
    bottom, label = ax.get_ylim()[0], "normal approximation"
    for line in sorted(lines):
        if shown := [(x, rate) for x, rate in line if rate]:
            ax.plot(*zip(*shown, strict=True), "k:", marker="_", label=label)
            ax.set_ylim(max(min(bottom, ax.dataLim.minposy / 2), bottom / 1000), None, auto=None)
            label = ""


def plot_both_rates(rows: Iterable[ErrorRate], heading: str, path: Path) -> None:
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    frame_axes, bit_axes = figure.subplots(1, 2, sharex=True)
    plot_error_rates(rows, bit_axes, metric="ber").legend().remove()
    plot_error_rates(rows, frame_axes, limit=True)
    figure.suptitle(heading, parse_math=False)
    save_figure(figure, path)


def _curves(rows: list[ErrorRate], key: str | None) -> tuple[str, dict[str, list[Any]]]:
    """The first quantity that varies goes along the axis; the others tell curves apart."""
    key = key or varying_key([row.channel for row in rows])
    if key and not all(isinstance(row.channel[key], int | float) for row in rows):
        rows = [replace(row, label=f"{row.label}, {key}={row.channel[key]}") for row in rows]
        key = None
    places = [
        ({key: row.channel[key]} if key else {}) | {"N": row.n, "K": row.k, "L": row.list_size}
        for row in rows
    ]
    tags = [[row.extras.get("wrapping"), None if key else title(row.channel)] for row in rows]
    apart = [len(set(column)) > 1 for column in zip(*tags, strict=True)]
    labels = [
        ", ".join([row.label, *filter(None, compress(own, apart))])
        for row, own in zip(rows, tags, strict=True)
    ]
    # K often just follows from the rest.
    rest = {
        (label, *(v for k, v in own.items() if k != "K"))
        for label, own in zip(labels, places, strict=True)
    }
    names = [name for name in places[0] if name != "K" or len(rest) < len(rows)]
    axis, *others = [name for name in names if len({own[name] for own in places}) > 1] or ["N"]
    curves = defaultdict(list)
    for row, label, own in zip(rows, labels, places, strict=True):
        curves[", ".join([label, *(f"{name} = {own[name]}" for name in others)])].append(
            (own[axis], row)
        )
    return axis, curves
