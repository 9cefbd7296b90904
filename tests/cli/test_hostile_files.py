"""Files that are damaged or mean harm."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from support import FIXTURES

MARK = {"_target_": "os.mkdir", "_args_": ["mark"]}
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
from neuralpolar.cli.main import main
for line in sys.argv[1:]:
    sys.argv = ["neuralpolar", *line.split()]
    assert main() == 1, line
"""


def model_with(path, **changes):
    with safetensors.safe_open(FIXTURES / "nsc-v1.safetensors", "pt") as stored:
        header = json.loads(stored.metadata()["neuralpolar"]) | changes
    weights = safetensors.torch.load_file(FIXTURES / "nsc-v1.safetensors")
    safetensors.torch.save_file(weights, path, {"neuralpolar": json.dumps(header)})


def checkpoint_with(path, **changes):
    content = torch.load(FIXTURES / "nsc-v1.ckpt", weights_only=True)
    for key, value in changes.items():
        content["neuralpolar"][key] |= value
    torch.save(content, path)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.long
def test_each_is_refused_by_name_within_2_gb(cli):
    code, huge = (FIXTURES / "code-v1.json").read_text(), {"hidden": 2**14, "layers": 16}
    Path("cut.json").write_text(code[:-20])
    Path("foreign.json").write_text("[1, 2]")
    Path("newer.json").write_text(json.dumps(json.loads(code) | {"version": 99}))
    Path("huge.json").write_text(json.dumps(json.loads(code) | {"n": 2**40}))
    with Path("vast.json").open("wb") as sparse:
        sparse.truncate(3 * 2**30)
    Path("huge.pc").write_text(f"{2**40}\nawgn\n*\n1 0\n")
    Path("cut.safetensors").write_bytes((FIXTURES / "nsc-v1.safetensors").read_bytes()[:-1])
    Path("header.safetensors").write_bytes((2**50).to_bytes(8, "little") + b"{}")
    safetensors.torch.save_file({"a": torch.ones(1)}, "foreign.safetensors")
    model_with("newer.safetensors", version=99)
    model_with("huge.safetensors", options=huge)
    model_with(
        "wide.safetensors", layout={"bits_per_symbol": 2**50, "shape": [], "is_complex": False}
    )
    checkpoint_with("huge.ckpt", options=huge)
    commands = {".safetensors": "compare checkpoint", ".ckpt": "train resume"}
    files = sorted(Path().iterdir())
    lines = [f"{commands.get(file.suffix, 'compare code.path')}={file}" for file in files]
    done = subprocess.run([sys.executable, "-c", CAPPED, *lines], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for file, error in zip(files, done.stderr.splitlines(), strict=True):
        assert error.startswith("error: ") and file.name in error


def test_no_target_in_a_file_is_called(cli):
    ising = {"_target_": "neuralpolar.channels.Ising"}
    model_with("a.safetensors", provenance={"channel": MARK})
    model_with("b.safetensors", provenance={"channel": ising | {"p": MARK}})
    model_with("c.safetensors", options=MARK)
    checkpoint_with("d.ckpt", options=MARK)
    checkpoint_with("e.ckpt", options={"hidden": MARK})
    checkpoint_with("f.ckpt", provenance={"channel": MARK})
    settings = {"out": "g", "overwrite": False, "seed": 0, "device": "cpu"}
    for folder, group in ("g", "channel"), ("h", "model"):
        Path(folder).mkdir()
        Path(folder, "config.yaml").write_text(json.dumps(settings | {group: MARK}))
    lines = [f"design checkpoint={name}.safetensors" for name in "abc"]
    lines += [f"train resume={name}" for name in ("d.ckpt", "e.ckpt", "f.ckpt", "g", "h")]
    for line in [*lines, "compare resume=g"]:
        assert cli(line).status == 1
        assert not Path("mark").exists()


def test_a_name_stays_text_in_the_csv(cli):
    for name in "@SUM", "-1+2":
        shutil.copy(FIXTURES / "nsc-v1.safetensors", name)
    line = "compare checkpoint=[@SUM,-1+2] decoders=[neural] code.n=4 code.design_frames=9"
    cli(f"{line} max_frames=9 out=a").result("a")
    rows = csv.DictReader(Path("a/results.csv").read_text().splitlines())
    assert [row["label"] for row in rows] == ["'@SUM", "'-1+2"]
