"""What the scripts share: their rows, their CSV files and their plots."""

import argparse
import csv
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
from matplotlib.figure import Figure

import neuralpolar as npl

MARKERS = "osD^Pv<>"
_QUICK_TRAINING = {"steps": 10, "validation_frames": 2, "test_frames": 2}


def replace_with(path, write):
    """Call ``write(other_path)``, so that an interruption leaves the old file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write(partial := path.with_name(f".partial-{path.name}"))
    partial.replace(path)


def write_csv(path, rows):
    def write(partial):
        with partial.open("w", newline="") as stream:
            columns = dict.fromkeys(key for row in rows for key in row)
            writer = csv.DictWriter(stream, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)

    replace_with(path, write)


def in_parallel(function, cases):
    """``function(*case)`` for each case, in as many processes of one thread as there are cores."""
    with ProcessPoolExecutor(
        mp_context=get_context("spawn"), initializer=torch.set_num_threads, initargs=(1,)
    ) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


class Experiment:
    """Gathers rows, and ends by writing NAME.csv and NAME.png."""

    def __init__(self, script, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--quick", action="store_true", help="only check that it runs; results stay in runs/"
        )
        self.quick = parser.parse_args().quick
        script = Path(script)
        self.target = Path("runs", script.stem, script.name) if self.quick else script
        self.rows, self.panels = [], {}

    def panel(self, title, x, y, **settings):
        """Start a panel that plots column y against x. Return a function that adds a row to it."""
        self.panels[title] = x, y, {"xlabel": x, "ylabel": y} | settings

        def add(curve, **values):
            rounded = {k: float(f"{v:.4g}") for k, v in values.items() if isinstance(v, float)}
            self.rows.append({"panel": title, "curve": curve, **values, **rounded})

        return add

    def train(self, channel, model, **options):
        return npl.train(channel, model, **options | (_QUICK_TRAINING if self.quick else {}))

    def finish(self):
        write_csv(self.target.with_suffix(".csv"), self.rows)
        titles = list(self.panels)
        count = len(titles)
        rows, columns = -(-count // 3), 2 if count == 4 else min(count, 3)
        figure = Figure(figsize=(1 + 3.6 * columns, 3.4 * rows), layout="constrained")
        panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
        for axes, title in zip(panels, titles, strict=True):
            own = [row for row in self.rows if row["panel"] == title]
            _draw(axes, title, own, *self.panels[title])
        replace_with(self.target.with_suffix(".png"), lambda path: figure.savefig(path, dpi=110))
        print(f"wrote {self.target.with_suffix('.png')} and its CSV")


def _draw(axes, title, rows, x, y, settings):
    """A log scale leaves out the points without errors. Limits and theory get dotted lines."""
    is_log = settings.get("yscale") == "log"
    for number, curve in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        seen = [row for row in rows if row["curve"] == curve and (row[y] or not is_log)]
        style = {"marker": MARKERS[number % len(MARKERS)], "mfc": "none"}
        if curve.split()[0] in ("entropy", "normal"):
            style = {"ls": ":"}
        axes.plot([row[x] for row in seen], [row[y] for row in seen], label=curve, **style)
    if not any(row[y] for row in rows):
        axes.set_ylim(1e-6, 1)
    axes.set(title=title, **settings)
    if settings.get("xscale") == "log" and max(row[x] for row in rows) > 2**13:
        axes.set_xscale("log", base=2)
    elif settings.get("xscale") == "log":
        ticks = sorted({row[x] for row in rows})
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="x-small")
