"""Run the neural paper's figures, configs/experiment/figure_*.yaml, and store them here.

Each CSV holds all of a figure's channels, and each plot the first. Name figures to run only those.
"""

import csv
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from figures import replace_with, write_csv

PANELS = {
    "figure_2": ["", "channel=awgn code.n=[8,16,32,64,128]"],
    "figure_3": [""],
    "figure_4": [
        "",
        "channel=awgn code.rate=0.57",
        "channel=trapdoor code.rate=0.35",
        "channel=isi code.rate=0.74",
        "channel=ma_noise code.rate=0.68",
    ],
    "figure_5": [""],
    "figure_6a": [""],
    "figure_6b": [""],
}
COLUMNS = "label", "memory", "n", "k", "frames", "frame_errors", "fer", "ber", "frames_per_second"

for name in sys.argv[1:] or PANELS:
    rows, target = [], Path(__file__).with_name(name)
    for overrides in PANELS[name]:
        with TemporaryDirectory() as out:
            line = f"-m neuralpolar compare experiment={name} {overrides}".split()
            subprocess.run([sys.executable, *line, f"out={out}"], check=True)
            for row in csv.DictReader(Path(out, "results.csv").read_text().splitlines()):
                row |= {key: f"{float(row[key]):.3g}" for key in COLUMNS[-3:]}
                rows.append({"overrides": overrides} | {k: row[k] for k in COLUMNS if k in row})
            if not overrides:
                plot = Path(out, "error_rates.png")
                replace_with(target.with_suffix(".png"), partial(shutil.copy, plot))
    write_csv(target.with_suffix(".csv"), rows)
