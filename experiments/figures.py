"""What the scripts share that redraw the papers' figures.

Those named figure_* follow "Data-Driven Neural Polar Codes for Unknown Channels With and Without
Memory" by Aharoni, Huleihel, Pfister and Permuter, whose code rate is 1/4.
"""

import argparse
import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

from neuralpolar.cli.main import main
from neuralpolar.evaluation.plots import MARKERS, label_points, save_figure
from neuralpolar.files import write_csv

_QUICK_TRAINING = "trainer.steps=10", "trainer.validation_frames=2", "trainer.test_frames=2"


class Experiment:
    """Runs commands into runs/NAME, and ends by writing NAME.csv and NAME.png."""

    def __init__(self, script, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--quick", action="store_true", help="only check that it runs; results stay in runs/"
        )
        self.quick = parser.parse_args().quick
        script = Path(script)
        self.folder = Path("runs", script.stem)
        self.target = self.folder / script.name if self.quick else script
        self.rows, self.panels, self.count = [], {}, 0

    def panel(self, title, x, y, **settings):
        """Start a panel that plots column y against x. Return a function that adds a row to it."""
        self.panels[title] = x, y, {"xlabel": x, "ylabel": y} | settings

        def add(curve, **values):
            rounded = {k: float(f"{v:.4g}") for k, v in values.items() if isinstance(v, float)}
            self.rows.append({"panel": title, "curve": curve, **values, **rounded})

        return add

    def results(self, *overrides):
        """The rows of one `compare`."""
        return json.loads((self.run("compare", *overrides) / "result.json").read_text())["results"]

    def run(self, *line):
        self.count += 1
        out = self.folder / str(self.count)
        sys.argv = ["neuralpolar", *line, f"out={out}", "overwrite=true"]
        if status := main():
            sys.exit(status)
        return out

    def train(self, *overrides):
        """Return the model's path."""
        return self.run("train", *overrides, *_QUICK_TRAINING * self.quick) / "model.safetensors"

    def compare(self, panel, labels, lengths, bits, *overrides, rate=0.25):
        """Measure each decoder in `labels` on up to `bits` sent bits a point."""
        bits = 2**10 if self.quick else bits
        self.panel(
            panel, "n", "ber", xlabel="N", ylabel="bit error rate", xscale="log", yscale="log"
        )
        for n in [16] if self.quick else lengths:
            results = self.results(
                f"decoders=[{','.join(labels)}]",
                f"code.n={n}",
                f"code.rate={rate}",
                f"code.design_frames={bits // (2 * n)}",
                f"max_frames={bits // n}",
                "min_frame_errors=200",
                *overrides,
            )
            for row in results:
                counts = {key: row[key] for key in ("n", "k", "frames", "frame_errors")}
                rates = {key: float(f"{row[key]:.3g}") for key in ("fer", "ber")}
                self.rows.append(
                    {"panel": panel, "curve": labels[row["decoder"]], **counts, **rates}
                )

    def finish(self, *extra_panels):
        """`extra_panels` are functions that each draw on one more set of axes."""
        blank = dict.fromkeys(key for row in self.rows for key in row)
        write_csv(self.target.with_suffix(".csv"), [blank | row for row in self.rows])
        titles = list(self.panels)
        count = len(titles) + len(extra_panels)
        rows, columns = -(-count // 3), 2 if count == 4 else min(count, 3)
        figure = Figure(figsize=(1 + 3.6 * columns, 3.4 * rows), layout="constrained")
        panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
        for axes, title in zip(panels, titles, strict=False):
            own = [row for row in self.rows if row["panel"] == title]
            _draw(axes, title, own, *self.panels[title])
        for axes, draw in zip(panels[len(titles) :], extra_panels, strict=True):
            draw(axes)
        save_figure(figure, self.target.with_suffix(".png"))
        print(f"wrote {self.target.with_suffix('.png')} and its CSV")


def _draw(axes, title, rows, x, y, settings):
    """A log scale leaves out the points without errors. Limits and theory get dotted lines."""
    is_log = settings.get("yscale") == "log"
    for number, curve in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        seen = [row for row in rows if row["curve"] == curve and (row[y] or not is_log)]
        style = {"marker": MARKERS[number % len(MARKERS)], "mfc": "none"}
        if curve.split()[0] == "entropy":
            style = {"ls": ":"}
        axes.plot([row[x] for row in seen], [row[y] for row in seen], label=curve, **style)
    if not any(row[y] for row in rows):
        axes.set_ylim(1e-6, 1)
    axes.set(title=title, **settings)
    if settings.get("xscale") == "log" and max(row[x] for row in rows) > 2**13:
        axes.set_xscale("log", base=2)
    elif settings.get("xscale") == "log":
        label_points(axes, [row[x] for row in rows])
    axes.grid(alpha=0.3)
    axes.legend(fontsize="x-small")
