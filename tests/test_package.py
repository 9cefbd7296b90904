"""The package as a user gets it."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext

import pytest
import torch
from host_cuda import as_a_gpu
from support import FIXTURES, ROOT, outside_data


def run(*command, cwd, **environment):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


README = (ROOT / "README.md").read_text()
DECODING, RECORDING, PROGRAM = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
CHECKS = """
import sys
assert not {"hydra", "omegaconf"} & set(sys.modules)
assert run.information_rate >= 0.985, run
assert [row.frames for row in rows] == [78] * 3 and rows[0].fer < 0.1, rows
print(npl.__file__)
"""


@pytest.mark.long
def test_the_readmes_main_job(cli):
    for line in re.findall(r"^neuralpolar (.*)", README, re.MULTILINE):
        done = cli(line)
    fers = {row["label"]: row["fer"] for row in done.result("runs/compare")["results"]}
    assert fers["sc"] > 0.9 and 0.025 < fers["sct"] < 0.06 and 0.025 < fers["nsc"] < 0.06
    exec(DECODING, names := {})
    assert (names["decoded"] == names["message"]).all(1).sum() >= 97


@pytest.mark.long
def test_the_readmes_program_on_the_measured_link(tmp_path):
    assert len([line for line in PROGRAM.splitlines() if line]) <= 10
    shutil.copy(outside_data("arof/capture.npz"), tmp_path / "link.npz")
    run(sys.executable, "-c", PROGRAM + CHECKS, cwd=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"link.npz", "errors.png"}


@pytest.mark.long
def test_the_readmes_program_takes_the_cuda_kernels(tmp_path, monkeypatch):
    shutil.copy(outside_data("arof/capture.npz"), tmp_path / "link.npz")
    monkeypatch.chdir(tmp_path)
    with nullcontext() if torch.cuda.is_available() else as_a_gpu():
        exec(PROGRAM.replace("frames=1000", "frames=100"), names := {})
    assert [(row.backend, row.frames) for row in names["rows"]] == [("cuda", 78)] * 3
    assert names["rows"][0].fer < 0.1


@pytest.mark.long
def test_a_wheel_built_from_a_git_url_trains_outside_the_checkout(tmp_path):
    origin, site = tmp_path / "origin", tmp_path / "site"
    origin.mkdir()
    for name in "neuralpolar", "configs", "checkpoints":
        shutil.copytree(ROOT / name, origin / name)
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, origin)
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]:
        run(*git, *step, cwd=origin)

    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index")
    run(*pip, "wheel", *offline, "--no-build-isolation", f"git+{origin.as_uri()}", cwd=tmp_path)
    run(*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl"), cwd=tmp_path)
    where = "import neuralpolar as npl; npl.load('ising-nsc'); print(npl.__file__)"
    assert run(sys.executable, "-c", where, cwd=tmp_path, PYTHONPATH=str(site)).startswith(
        str(site)
    )
    source = "from neuralpolar.backends.cuda.sampler import COUNTER; print(COUNTER.text)"
    assert "mma.sync" in run(sys.executable, "-c", source, cwd=tmp_path, PYTHONPATH=str(site))
    assert len(list(site.rglob("source/*"))) == len(list((ROOT / "neuralpolar").rglob("source/*")))
    train = "train", "trainer.steps=2", "trainer.test_frames=2", "trainer.validation_frames=2"
    run(site / "bin" / "neuralpolar", *train, "out=a", cwd=tmp_path, PYTHONPATH=str(site))
    assert json.loads((tmp_path / "a" / "result.json").read_text())["steps"] == 2
    said = run(
        sys.executable, "-c", RECORDING + PROGRAM + CHECKS, cwd=tmp_path, PYTHONPATH=str(site)
    )
    assert said.splitlines()[-1].startswith(str(site)) and (tmp_path / "errors.png").exists()


def test_inference_imports_neither_lightning_nor_hydra(tmp_path):
    program = (
        "import sys, neuralpolar as npl\n"
        f"model = npl.load(r'{FIXTURES / 'nsc-v1.safetensors'}')\n"
        "code = npl.design_code(model, npl.channels.Ising(), 4, 1, frames=9)\n"
        "npl.Decoder(code, model)([0, 1, 1, 0])\n"
        "print(*sys.modules)"
    )
    loaded = set(run(sys.executable, "-c", program, cwd=tmp_path).split())
    assert "torch" in loaded
    assert not loaded & {
        "lightning",
        "hydra",
        "omegaconf",
        "matplotlib",
        "neuralpolar.backends.cuda",
    }
