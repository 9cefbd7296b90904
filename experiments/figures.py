"""What the scripts share that redraw "Data-Driven Neural Polar Codes for Unknown Channels With and
Without Memory" by Aharoni, Huleihel, Pfister and Permuter. Its code rate is 1/4.
"""

import argparse
import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

from neuralpolar.cli.main import main
from neuralpolar.evaluation.plots import MARKERS, label_points, save_figure
from neuralpolar.io.files import write_csv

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
        self.rows, self.count = [], 0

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
        for n in [16] if self.quick else lengths:
            out = self.run(
                "compare",
                f"decoders=[{','.join(labels)}]",
                f"code.n={n}",
                f"code.rate={rate}",
                f"code.design_frames={bits // (2 * n)}",
                f"max_frames={bits // n}",
                "min_frame_errors=200",
                *overrides,
            )
            for row in json.loads((out / "result.json").read_text())["results"]:
                counts = {key: row[key] for key in ("n", "k", "frames", "frame_errors")}
                rates = {key: float(f"{row[key]:.3g}") for key in ("fer", "ber")}
                self.rows.append(
                    {"panel": panel, "curve": labels[row["decoder"]], **counts, **rates}
                )

    def finish(self, *extra_panels):
        """`extra_panels` are functions that each draw on one more set of axes."""
        write_csv(self.target.with_suffix(".csv"), self.rows)
        titles = list(dict.fromkeys(row["panel"] for row in self.rows))
        count = len(titles) + len(extra_panels)
        rows, columns = -(-count // 3), min(count, 3)
        figure = Figure(figsize=(1 + 3.6 * columns, 3.4 * rows), layout="constrained")
        panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
        for axes, title in zip(panels, titles, strict=False):
            _draw(axes, title, [row for row in self.rows if row["panel"] == title])
        for axes, draw in zip(panels[len(titles) :], extra_panels, strict=True):
            draw(axes)
        save_figure(figure, self.target.with_suffix(".png"))
        print(f"wrote {self.target.with_suffix('.png')} and its CSV")


def _draw(axes, title, rows):
    """Points without errors are left out."""
    for number, curve in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        seen = [row for row in rows if row["curve"] == curve and row["ber"]]
        points = [row["n"] for row in seen], [row["ber"] for row in seen]
        axes.plot(*points, marker=MARKERS[number], mfc="none", label=curve)
    if not any(row["ber"] for row in rows):
        axes.set_ylim(1e-6, 1)
    axes.set(title=title, xscale="log", yscale="log", xlabel="N", ylabel="bit error rate")
    label_points(axes, [row["n"] for row in rows])
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
