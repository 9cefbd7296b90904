"""Plots of error rates."""

import io
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import compress
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from neuralpolar.checks import Config, InputError, flag, one_of
from neuralpolar.evaluation.comparison import METRICS, Comparison, ErrorRate
from neuralpolar.evaluation.labels import axis_label, channel_label, decoder_label, setting_label
from neuralpolar.evaluation.limits import limit_for
from neuralpolar.files import PathLike, new_file, write_atomically
from neuralpolar.formats.descriptions import varying_key

MARKERS = "osD^Pv<>"
# Matplotlib drops a label that starts with an underscore, so this goes before it.
_GUARD = "\N{ZERO WIDTH SPACE}"


def save_figure(figure: Figure, *paths: PathLike) -> None:
    """Write a figure to each path, in the format of its suffix."""
    formats, engine = figure.canvas.get_supported_filetypes(), figure.get_layout_engine()
    for path in paths:
        suffix = one_of("the suffix of out", Path(path).suffix[1:].lower() or "png", formats)
        # Publishers refuse Matplotlib's default, the fonts of Type 3.
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            figure.savefig(image := io.BytesIO(), format=suffix, dpi=110)
        write_atomically(path, image.getvalue())
        figure.set_layout_engine("none")  # once is enough
    figure.set_layout_engine(engine)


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
    overwrite: bool = False,
) -> Axes:
    """Draw error rates against whichever varies first: the channel, N, K or the list size.

    The FER has its 95 % interval, and a point without errors is an arrow at its upper bound.

    Args:
        rows: What `compare` returned, or one or more results of `simulate`.
        ax: The axes to draw on. By default pyplot makes a figure.
        metric: "fer", "ber", or "time" for the milliseconds that a frame took to decode.
        limit: Whether to add the `normal_approximation` to the FER, where the channel has one.
        out: A file for the figure, in the format of its suffix, such as .pdf or .png.
        overwrite: Whether an existing `out` may be replaced.

    Examples:
        >>> channels = [npl.channels.AWGN(ebn0_db=db, rate=0.5) for db in (0, 1, 2)]
        >>> rows = npl.compare(channels, n=64, k=32, method="gaussian")
        >>> npl.plot_error_rates(rows).get_xlabel()
        'Eb/N0 (dB)'
    """
    points = [rows] if isinstance(rows, ErrorRate) else list(rows)
    if not points or not all(isinstance(row, ErrorRate) for row in points):
        raise InputError("rows must hold one or more results of simulate or compare")
    is_fer = one_of("metric", metric, METRICS) == "fer"
    file = None if out is None else new_file(out, overwrite)
    if ax is None:
        from matplotlib import pyplot  # it looks for a display

        ax = pyplot.subplots(layout="constrained")[1]
    axis, curves = _curves(points, getattr(rows, "swept", None))
    for number, (label, curve) in enumerate(curves.items(), len(ax.get_legend_handles_labels()[1])):
        measured = ((x, _value(row, metric), *row.fer_interval) for x, row in curve)
        x, rate, low, high = np.array(sorted(measured)).T
        seen, color = rate > 0, f"C{number}"
        marker, label = MARKERS[number % len(MARKERS)], re.sub("^_", f"{_GUARD}_", label)
        ax.plot(x[seen], rate[seen], color=color, marker=marker, mfc="none", label=label)
        if is_fer:
            ax.vlines(x[seen], low[seen], high[seen], color=color, alpha=0.6)
            ax.plot(x[~seen], high[~seen], color=color, marker=r"$\downarrow$", ls="", ms=11)
    if metric == "ber" and not any(row.bit_errors for row in points):
        ax.set_ylim(1e-6, 1)
        ax.text(0.5, 0.5, "no errors", ha="center", transform=ax.transAxes)
    if flag("limit", limit) and is_fer:
        _draw_limits(ax, curves.values())
    name = axis_label(axis, points[0].channel)
    scale = "log" if axis in ("N", "L") else "linear"
    ax.set(xscale=scale, yscale="log", xlabel=name, ylabel=METRICS[metric])
    ax.grid(alpha=0.3, which="both")
    label_points(ax, [x for line in ax.lines for x in np.ravel(line.get_xdata())] or [x[0]])
    _show_as_text(ax.legend())
    if file:
        save_figure(ax.figure.figure, file)
    return ax


def _show_as_text(legend: Legend) -> None:
    for text in legend.get_texts():
        text.set(text=text.get_text().removeprefix(_GUARD), parse_math=False)


def _value(row: ErrorRate, metric: str) -> float:
    return {"fer": row.fer, "ber": row.ber, "time": 1e3 * row.seconds / row.frames}[metric]


def _draw_limits(ax: Axes, curves: Iterable[list[tuple[float, ErrorRate]]]) -> None:
    """One line for each family of codes. A limit far below the points would squeeze them."""
    cached = cache(lambda channel, *others: limit_for(json.loads(channel), *others) or 0)

    def limit(row: ErrorRate) -> float:
        ratio = (ratio := row.extras.get("adjusted_esn0_db")) and round(ratio, 6)
        return cached(json.dumps(row.channel, default=str), row.n, row.k, ratio)

    lines = {
        (bool(curve[0][1].extras), tuple(sorted((x, limit(row)) for x, row in curve)))
        for curve in curves
        if all(not row.extras or "adjusted_esn0_db" in row.extras for _, row in curve)
    }
    ax.set_yscale("log")
    bottom = ax.get_ylim()[0]
    labels = {False: "Normal approximation", True: "Normal approximation, Gaussian input"}
    for is_shaped, line in sorted(lines):
        if shown := [(x, rate) for x, rate in line if rate]:
            style, label = "k--" if is_shaped else "k:", labels.pop(is_shaped, "")
            ax.plot(*zip(*shown, strict=True), style, marker="_", label=label)
            ax.set_ylim(max(min(bottom, ax.dataLim.minposy / 2), bottom / 1000), None, auto=None)


def plot_panels(rows: Comparison, metrics: Sequence[str], *paths: Path) -> None:
    """Draw one panel for each metric, with a shared legend below them."""
    figure = Figure(figsize=(4.75 * len(metrics), 4.4), layout="constrained")
    panels = figure.subplots(1, len(metrics), sharex=True, squeeze=False)[0]
    entries: Config = {}
    for axes, metric in zip(panels, metrics, strict=True):
        plot_error_rates(rows, axes, metric=metric, limit=True).legend().remove()
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = max(1, 45 * len(metrics) // (8 + max(map(len, entries))))
    _show_as_text(
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    )
    figure.suptitle(channel_label(rows.settings["channel"]), parse_math=False)
    save_figure(figure, *paths)


def _form(row: ErrorRate) -> str | None:
    return row.extras.get("wrapping", "shaped" if row.extras else None)


def _curves(
    rows: list[ErrorRate], key: str | None
) -> tuple[str, dict[str, list[tuple[float, ErrorRate]]]]:
    """Group rows into curves, against the first quantity that varies. Return its name too."""
    key = key or varying_key([row.channel for row in rows])
    tags = [[_form(row), None if key else channel_label(row.channel)] for row in rows]
    if key and not all(isinstance(row.channel[key], int | float) for row in rows):
        tags = [
            [tag[0], setting_label(key, row.channel[key])]
            for tag, row in zip(tags, rows, strict=True)
        ]
        key = None
    places = [
        ({key: row.channel[key]} if key else {}) | {"N": row.n, "K": row.k, "L": row.list_size}
        for row in rows
    ]
    apart = [len(set(column)) > 1 for column in zip(*tags, strict=True)]
    kinds = [
        (row.label, *filter(None, compress(tag, apart)))
        for row, tag in zip(rows, tags, strict=True)
    ]
    # K often just follows from the rest.
    rest = {
        (kind, *(v for k, v in place.items() if k != "K"))
        for kind, place in zip(kinds, places, strict=True)
    }
    names = [name for name in places[0] if name != "K" or len(rest) < len(rows)]
    axis, *others = [name for name in names if len({place[name] for place in places}) > 1] or ["N"]
    curves = defaultdict(list)
    for row, kind, point in zip(rows, kinds, places, strict=True):
        peers = [peer for peer in rows if peer.label == row.label] if axis == "L" else [row]
        name = decoder_label(row, max(peer.list_size for peer in peers), axis != "L")
        sizes = (f"{size} = {point[size]}" for size in others if size != "L")
        curves[", ".join([name, *kind[1:], *sizes])].append((point[axis], row))
    return axis, curves
