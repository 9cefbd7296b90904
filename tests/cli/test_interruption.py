"""Runs that are killed or interrupted lose nothing."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from support import FIXTURES, bits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuralpolar as npl
from neuralpolar.training import start
from neuralpolar.training.checkpoint_file import read_checkpoint
from neuralpolar.workflows import simulate

READERS = {
    ".ckpt": read_checkpoint,
    ".safetensors": npl.load,
    ".json": lambda path: json.loads(path.read_text()),
    ".yaml": lambda path: OmegaConf.load(path).trainer.devices,
}


def validated_steps(run):
    curves = EventAccumulator(f"{run}/tensorboard").Reload()
    return [event.step for event in curves.Scalars("validation/information_rate")]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and files without a name")
@pytest.mark.long
def test_ten_kills_leave_whole_files_and_the_run_ends_as_if_there_were_none(cli):
    line = (
        "train model=mine channel=asymmetric_erasure input=learned input.steps=110 device=cpu "
        "input.estimator=mine "
        "trainer.steps=100 trainer.validate_every=10 trainer.validation_frames=2 "
        "trainer.test_frames=8 trainer.n=16"
    )
    script = Path(__file__).with_name("kill_and_resume.py")
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, script, *line.split()], check=True, env=one_thread)
    steps, killed = set(), list(Path("killed").iterdir())
    assert len(killed) == 10
    for folder in killed:
        for path in folder.glob("*.*"):
            kind = Path(path.stem).with_suffix("").suffix or path.suffix  # also .NAME.X.partial
            READERS[kind](path)
        if (folder / "tensorboard").exists():
            EventAccumulator(str(folder / "tensorboard")).Reload()
        steps |= {
            (path.name, read_checkpoint(path)["global_step"]) for path in folder.glob("*.ckpt")
        }
    assert len(steps) >= 3

    whole = npl.load("whole/model.safetensors")
    for folder in Path().glob("cut*"):
        resumed = npl.load(folder / "model.safetensors")
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
        assert resumed.process == whole.process
        assert set(validated_steps(folder)) <= set(validated_steps("whole"))


@pytest.mark.long
def test_a_resumed_run_validates_at_the_same_steps_and_so_stops_at_the_same_one(cli, monkeypatch):
    x = bits(3000).numpy()
    np.savez("short.npz", x=x, y=np.random.default_rng(0).normal(2 * x))
    line = (
        "train channel=capture channel.path=short.npz model=neural_trellis "
        "trainer.steps=500 trainer.validate_every=5 trainer.patience=4"
    )
    whole = cli(f"{line} out=whole").result("whole")
    assert whole["best_step"] < whole["steps"] < 500
    calls, loss = itertools.count(), start.step_loss

    def interrupted_twice(*arguments):
        if next(calls) in (7, 15):
            raise KeyboardInterrupt
        return loss(*arguments)

    monkeypatch.setattr(start, "step_loss", interrupted_twice)
    assert cli(f"{line} out=cut").status == cli("train resume=cut").status == 130
    resumed = cli("train resume=cut").result("cut")
    clocked = {"train_seconds": 0, "frames_per_second": 0}
    assert resumed | clocked == whole | clocked
    assert validated_steps("cut") == list(range(0, whole["steps"] + 1, 5))


@pytest.mark.long
def test_a_finished_run_trains_on_with_the_same_validations(cli):
    line = "train model=neural_trellis trainer.validate_every=10 trainer.validation_frames=2"
    cli(f"{line} trainer.test_frames=2 trainer.steps=15 out=a").result("a")
    for steps in 30, 50:
        assert cli(f"train resume=a trainer.steps={steps}").result("a")["steps"] == steps
    assert validated_steps("a") == [10, 15, 20, 30, 40, 50]


def test_a_version_1_run_resumes_in_its_first_stage(cli):
    shutil.copytree(FIXTURES / "stage-v1", "a")
    result = cli("train resume=a").result("a")
    curves = EventAccumulator("a/tensorboard").Reload()
    assert [event.step for event in curves.Scalars("input/train/loss")] == [300]
    assert result["input_share_of_ones"] > 0.52


@pytest.mark.long
def test_compare_keeps_its_points_and_resumes_to_the_same_counts(cli, monkeypatch):
    line = (
        "compare channel=bsc channel.p=[0.05,0.1] code.n=16 code.design_frames=99 list_size=[1,2]"
    )
    line += " max_frames=500 min_frame_errors=500"
    monkeypatch.setattr("neuralpolar.evaluation.error_rates._FIRST_BITS_ON_A_GPU", 1)
    whole = cli(f"{line} resume=true out=whole").result("whole")["results"]
    calls, count_errors = [], simulate.count_errors

    def interrupted_in_the_fourth_point(*arguments):
        calls.append(None)

        def advance(count):
            arguments[-1](count)
            if len(calls) == 4:
                raise KeyboardInterrupt

        return count_errors(*arguments[:-1], advance)

    monkeypatch.setattr(simulate, "count_errors", interrupted_in_the_fourth_point)
    run = cli(f"{line} out=cut")
    assert run.status == 130 and "(unfinished)" in run.out
    assert json.loads(Path("cut/result.json").read_text())["unfinished"]["frames"] == 64
    assert len(Path("cut/results.csv").read_text().splitlines()) == 1 + 3
    assert Path("cut/error_rates.png").exists()

    assert "resume=true" in cli(f"{line} out=cut").err
    assert "was run with seed=0" in cli("compare resume=cut seed=1").err
    resumed = cli("compare resume=cut").result("cut")["results"]
    assert len(calls) == 5
    assert [row | {"frames_per_second": 0} for row in resumed] == [
        row | {"frames_per_second": 0} for row in whole
    ]
    assert len(cli(f"{line} resume=true out=cut").result("cut")["results"]) == 4


def test_a_users_own_config_is_not_overwritten(cli):
    Path("config.yaml").write_text("mine: 1")
    assert "config.yaml exists" in cli("design channel=bec code.n=8 code.k=1 out=.").err
    assert Path("config.yaml").read_text() == "mine: 1"
