"""The results of `compare` as files, a table and a plot."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from neuralpolar.cli.display import print_table
from neuralpolar.cli.job import Job
from neuralpolar.evaluation.error_rates import ErrorCount
from neuralpolar.evaluation.plots import plot_error_rates
from neuralpolar.io.files import write_csv

CSV = "results.csv"
PLOT = "error_rates.png"
PRODUCTS = (CSV, PLOT)


@dataclass(frozen=True)
class Point:
    """One measurement. `value` is that of the swept channel parameter, if there is one."""

    decoder: str
    label: str
    n: int
    list_size: int
    value: float | None
    count: ErrorCount


class Comparison:
    """Each point is written as soon as it is added, so an interrupted run keeps what it has."""

    def __init__(self, job: Job, title: str, swept_key: str | None) -> None:
        self.job = job
        self.title = title
        self.key = swept_key
        self.points: list[Point] = []

    def add(self, point: Point) -> None:
        self.points.append(point)
        rows = [self._row(point) for point in self.points]
        self.job.report({"results": rows})
        for row in rows:
            row["fer_low"], row["fer_high"] = row.pop("fer_interval")
        write_csv(self.job.out / CSV, rows)

    def show(self) -> None:
        if self.points:
            print_table(self.title, [self._line(point) for point in self.points])
            self._plot()
            print(f"wrote {self.job.out / CSV} and {self.job.out / PLOT}")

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
        }
        if self.key:
            row[f"channel.{self.key}" if self.key in row else self.key] = point.value
        return row

    def _line(self, point: Point) -> dict[str, str]:
        count = point.count
        return {
            "decoder": point.label,
            **({self.key: f"{point.value:g}"} if self.key else {}),
            "N": str(point.n),
            "K": str(count.k),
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
        if self.job.config["code"]["k"] is None or isinstance(self.job.config["code"]["n"], list):
            places = [{name: place[name] for name in ("value", "N", "L")} for place in places]
        varying = [name for name in places[0] if len({place[name] for place in places}) > 1]
        axis, *others = varying or ["N"]
        curves = defaultdict(list)
        for point, place in zip(self.points, places, strict=True):
            label = ", ".join([point.label, *(f"{name} = {place[name]}" for name in others)])
            curves[label].append((place[axis], point.count))
        names = {"value": self.key, "N": "block length N", "K": "message bits K", "L": "list size"}
        plot_error_rates(
            curves, str(names[axis]), axis in ("N", "L"), self.title, self.job.out / PLOT
        )
