"""Several processes: DDP, launchers, and shards."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import bits

CHANNEL = """
import atexit, contextlib, os, pathlib, time, torch
@atexit.register  # before the library's handlers, so it runs after them
def no_gloo_thread_is_left_to_abort_the_exit():
    for _ in range(300):  # Linux lists a thread for a moment after it is joined
        with contextlib.suppress(OSError):
            names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
            if "gloo" not in str(names):
                return
        time.sleep(0.1)
    raise RuntimeError(f"still running: {names}")
def flip(x):
    y = (x + (torch.rand(x.shape) < 0.1)) % 2
    if x.shape == (32, 32):
        with open(f"batches-{os.environ.get('LOCAL_RANK')}", "a") as log:
            print(*(hash(tuple(part.flatten().tolist())) for part in (x, x != y)), file=log)
    return y
"""
COMPARE = "compare channel=bsc code.n=16 code.design_frames=500 min_frame_errors=9999"


def in_a_new_process(line):
    command = sys.executable, "-m", "neuralpolar", *line.split()
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.long
def test_two_ranks_draw_different_batches_and_reach_the_rate_of_one(cli):
    Path("logged.py").write_text(CHANNEL)
    line = (
        "train channel=custom channel._target_=logged.flip model=neural_trellis model.states=1 "
        "trainer.steps=150 trainer.test_frames=64 trainer.validation_frames=8 device=cpu"
    )
    alone = cli(f"{line} out=a").result("a")
    for log in Path().glob("batches-*"):
        log.unlink()
    done = in_a_new_process(f"{line} trainer.devices=2 out=b")
    assert (done.returncode, done.stderr) == (0, "")  # not even a library's warning
    together = json.loads(Path("b/result.json").read_text())
    assert together["steps"] == 150
    assert together["information_rate"] == pytest.approx(alone["information_rate"], abs=0.005)
    assert together["information_rate"] == pytest.approx(0.531, abs=0.015)
    first, second = (set(Path(f"batches-{rank}").read_text().split()) for rank in range(2))
    assert len(first) == len(second) == 2 * 150  # the bits and the noise of every step
    assert not first & second


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
@pytest.mark.long
def test_a_launcher_runs_shards_whose_counts_merge(launcher, cli):
    line = f"{COMPARE} max_frames=4000 shard=0,1 shards=2 hydra/launcher={launcher} --multirun"
    done = in_a_new_process(line)
    assert done.returncode == 0, done.stderr
    (sweep,) = Path("runs").iterdir()
    rows = [json.loads((sweep / job / "result.json").read_text())["results"][0] for job in "01"]
    assert rows[0]["bit_errors"] != rows[1]["bit_errors"]
    (merged,) = cli(f"merge source={sweep} out=a").result("a")["results"]
    assert merged["frames"] == 4000
    assert merged["frame_errors"] == rows[0]["frame_errors"] + rows[1]["frame_errors"]


def test_only_different_shards_of_one_comparison_merge(cli):
    for out, options in ("a", "shard=0"), ("b", "shard=0"), ("c", "shard=1 channel.p=0.2"):
        cli(f"{COMPARE} max_frames=64 shards=2 {options} out={out}").result(out)
    assert "are one shard" in cli("merge source=[a,b]").err
    assert "differ in channel.p" in cli("merge source=[a,c]").err


@pytest.mark.long
def test_the_shards_of_a_capture_split_its_test_part(cli):
    np.savez("a.npz", x=bits(4000), y=bits(4000))
    line = "compare checkpoint=ising-trellis channel=capture channel.path=a.npz code.n=16"
    cli(f"{line} code.design_frames=99 shard=0,1 shards=2 out=a --multirun")
    assert cli("merge source=a out=b").result("b")["results"][0]["frames"] == 800 // 16
