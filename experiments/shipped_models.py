"""Train shipped models by the commands in checkpoints/index.csv, and record what they reach.

usage: python experiments/shipped_models.py NAME ...

Name a teacher before its pupil. Each model is trained on one thread.
"""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from figures import write_csv

import neuralpolar as npl

INDEX = Path(__file__).resolve().parents[1] / "checkpoints" / "index.csv"


def read_index():
    return {row["name"]: row for row in csv.DictReader(INDEX.read_text().splitlines())}


def train(name):
    target = INDEX.with_name(f"{name}.safetensors")
    with TemporaryDirectory() as out:
        command = *read_index()[name]["command"].split(), "trainer.test_frames=4096", f"out={out}"
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run([sys.executable, "-m", *command], check=True, env=environment)
        shutil.copy(Path(out, "model.safetensors"), target)
    result, index = npl.load(target).provenance, read_index()
    index[name] |= {
        "information_rate": f"{result['information_rate']:.4f}",
        "standard_error": f"{result['information_rate_se']:.4f}",
        "train_seconds": round(result["train_seconds"]),
    }
    write_csv(INDEX, list(index.values()))


if __name__ == "__main__":
    if not sys.argv[1:] or not set(sys.argv[1:]) <= set(read_index()):
        sys.exit(f"{__doc__}\nThe names are {', '.join(read_index())}.")
    for name in sys.argv[1:]:
        train(name)
