"""The results of `compare` as files, a table and a plot."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neuralpolar.checks import InputError, whole_number
from neuralpolar.cli.channels import title
from neuralpolar.cli.display import print_table
from neuralpolar.cli.job import RESULT, Job
from neuralpolar.cli.wrappings import COLUMNS
from neuralpolar.evaluation.error_rates import ErrorCount
from neuralpolar.evaluation.plots import plot_error_rates
from neuralpolar.files import existing_file, read_json, write_csv

CSV = "results.csv"
PLOT = "error_rates.png"
PRODUCTS = (CSV, PLOT)
_HEADINGS = {
    "length": "sent",
    "unadjusted_rate": "K/N",
    "adjusted_ebn0_db": "Eb/N0",
    "unadjusted_ebn0_db": "at K/N",
}


@dataclass(frozen=True)
class Point:
    """One measurement. `value` is that of the swept channel parameter, if there is one.

    `code` is the digest of the code, and `extras` describes its wrapping.
    """

    decoder: str
    label: str
    n: int
    list_size: int
    value: float | None
    count: ErrorCount
    code: str
    extras: dict[str, Any]


def read_points(folder: Path) -> tuple[str | None, list[Point]]:
    """The swept key and the finished points of an earlier comparison."""
    result = read_json(existing_file(folder / RESULT, "result"), "result")
    try:
        key, points = result["swept"], []
        for row, code in zip(result["results"], result["codes"], strict=True):
            n, size, k, frames, wrong, bits = (
                whole_number(name, row[name])
                for name in ("n", "list_size", "k", "frames", "frame_errors", "bit_errors")
            )
            count = ErrorCount(k, frames, wrong, bits, frames / row["frames_per_second"])
            value = row.get(f"channel.{key}", row.get(key))
            extras = {name: row[name] for name in COLUMNS if name in row}
            points.append(Point(row["decoder"], row["label"], n, size, value, count, code, extras))
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        raise InputError(f"{folder / RESULT} is not the result of a comparison") from None
    return key, points


def _text(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


class Comparison:
    """Each point is written as soon as it is added, so an interrupted run keeps what it has.

    Attributes:
        settings: Those of the `compare` that measures the points.
        unfinished: The point that is being measured.
    """

    def __init__(self, job: Job, settings: dict[str, Any], swept_key: str | None) -> None:
        self.job, self.settings, self.key = job, settings, swept_key
        self.title = title(settings["channel"])
        self.points: list[Point] = []
        self.unfinished: Point | None = None

    def add(self, point: Point) -> None:
        self.points, self.unfinished = [*self.points, point], None
        self._write()

    def finish(self) -> None:
        if not self.points and not self.unfinished:
            return
        self._write()
        lines = [self._line(point) for point in self.points]
        if cut := self.unfinished:
            lines.append(self._line(cut) | {"decoder": f"{cut.label} (unfinished)"})
        print_table(self.title, lines)
        if self.points:
            self._plot()
            print(f"wrote {self.job.out / CSV} and {self.job.out / PLOT}")

    def _write(self) -> None:
        rows = [self._row(point) for point in self.points]
        cut = {"unfinished": self._row(self.unfinished)} if self.unfinished else {}
        codes = [point.code for point in self.points]
        self.job.report({"results": rows, "codes": codes, "swept": self.key, **cut})
        for row in rows:
            row["fer_low"], row["fer_high"] = row.pop("fer_interval")
        if rows:
            write_csv(self.job.out / CSV, rows)

    def _row(self, point: Point) -> dict[str, Any]:
        count = point.count
        row = {
            "decoder": point.decoder,
            "label": point.label,
            "n": point.n,
            "k": count.k,
            "list_size": point.list_size,
            "frames": count.frames,
            "frame_errors": count.frame_errors,
            "bit_errors": count.bit_errors,
            "fer": count.fer,
            "ber": count.ber,
            "fer_interval": count.fer_interval,
            "frames_per_second": count.frames / count.seconds,
            **point.extras,
        }
        if self.key:
            row[f"channel.{self.key}" if self.key in row else self.key] = point.value
        return row

    def _line(self, point: Point) -> dict[str, str]:
        count = point.count
        extras = {_HEADINGS.get(name, name): _text(value) for name, value in point.extras.items()}
        return {
            "decoder": point.label,
            **({self.key: f"{point.value:g}"} if self.key else {}),
            "N": str(point.n),
            "K": str(count.k),
            **extras,
            "L": str(point.list_size),
            "errors/frames": f"{count.frame_errors}/{count.frames}",
            "FER": f"{count.fer:.3g}",
            "95 % interval": "{:.2g} to {:.2g}".format(*count.fer_interval),
            "BER": f"{count.ber:.2g}",
            "frames/s": f"{count.frames / count.seconds:,.0f}",
        }

    def _plot(self) -> None:
        """The first quantity that varies goes along the axis; the others tell curves apart."""
        places: list[dict[str, Any]] = [
            {"value": p.value, "N": p.n, "K": p.count.k, "L": p.list_size} for p in self.points
        ]
        if self.settings["code"]["k"] is None or isinstance(self.settings["code"]["n"], list):
            places = [{name: place[name] for name in ("value", "N", "L")} for place in places]
        varying = [name for name in places[0] if len({place[name] for place in places}) > 1]
        axis, *others = varying or ["N"]
        curves = defaultdict(list)
        is_mixed = len({point.extras.get("wrapping") for point in self.points}) > 1
        for point, place in zip(self.points, places, strict=True):
            label = ", ".join([point.label, *(f"{name} = {place[name]}" for name in others)])
            label += f", {point.extras['wrapping']}" if is_mixed else ""
            curves[label].append((place[axis], point.count))
        names = {"value": self.key, "N": "block length N", "K": "message bits K", "L": "list size"}
        plot_error_rates(
            curves, str(names[axis]), axis in ("N", "L"), self.title, self.job.out / PLOT
        )
