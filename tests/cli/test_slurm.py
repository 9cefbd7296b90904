"""Training on several nodes, with local processes that are given what `srun` would set."""

import json
import os
import socket
import subprocess
import sys

import pytest
import torch

import neuralpolar as npl
from neuralpolar.training.parallel import placement
from neuralpolar.training.settings import Settings, preset
from neuralpolar.workflows.task import Task

LINE = "train model=mine channel=bsc trainer.validate_every=20 trainer.test_frames=16 device=cpu"


def srun(line, nodes):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    shared = {"SLURM_NTASKS": str(nodes), "SLURM_NTASKS_PER_NODE": "1", "SLURM_LOCALID": "0"}
    shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    shared |= {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    tasks = [
        subprocess.Popen(
            [sys.executable, "-m", "neuralpolar", *line.split()],
            env=os.environ | shared | dict.fromkeys(("SLURM_PROCID", "SLURM_NODEID"), str(rank)),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(nodes)
    ]
    try:
        printed = [task.communicate(timeout=240)[0] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [0] * nodes, printed
    return printed


@pytest.mark.long
def test_two_nodes_train_as_two_processes_do_and_only_the_first_writes(cli, tmp_path):
    first, second = srun(f"{LINE} trainer.steps=40 trainer.num_nodes=2 out=a", 2)
    assert "2 processes" in first and "wrote a/model.safetensors" in first
    assert not [line for line in second.splitlines() if not line.startswith("[Gloo]")]
    assert len(list(tmp_path.glob("a/tensorboard/events*"))) == 1
    cli(f"{LINE} trainer.steps=40 trainer.devices=2 out=b").result("b")
    weights = [npl.load(f"{name}/model.safetensors").state_dict() for name in "ab"]
    torch.testing.assert_close(*weights)
    srun("train resume=a trainer.steps=60 device=cpu", 2)
    assert json.loads((tmp_path / "a/result.json").read_text())["steps"] == 60


@pytest.mark.parametrize("tasks", [None, "3"])
def test_nodes_need_their_tasks(cli, monkeypatch, tasks):
    for name in ("SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID") if tasks else ():
        monkeypatch.setenv(name, tasks)
    run = cli(f"{LINE} trainer.num_nodes=2 out=a")
    assert run.status == 1 and "srun --nodes=2 --ntasks-per-node=1" in run.err


@pytest.mark.parametrize(
    ("variables", "sizes"),
    [
        ("JOB_ID=7 NNODES=2 NTASKS=2 PROCID=0 LOCALID=0", {"num_nodes": 2}),  # no srun
        ("STEP_NUM_TASKS=2 STEP_NUM_NODES=2 PROCID=0 LOCALID=0", {}),
        ("STEP_NUM_TASKS=2 STEP_NUM_NODES=2 PROCID=0 LOCALID=0", {"devices": 2}),
        ("STEP_NUM_TASKS=2 STEP_NUM_NODES=1 PROCID=1 LOCALID=1", {"num_nodes": 2}),
        ("STEP_NUM_TASKS=4 STEP_NUM_NODES=1 PROCID=0 LOCALID=0", {"devices": 2}),
        ("STEP_NUM_TASKS=4 STEP_TASKS_PER_NODE=3,1 PROCID=0", {"devices": 2, "num_nodes": 2}),
    ],
)
def test_any_mismatch_with_the_job_is_an_error_at_once(variables, sizes, monkeypatch):
    for pair in variables.split():
        monkeypatch.setenv(*f"SLURM_{pair}".split("="))
    with pytest.raises(npl.InputError, match=r"num_nodes=.*srun --nodes"):
        npl.train(npl.channels.BSC(), "mine", steps=2, **sizes)


@pytest.mark.parametrize(("visible", "expected"), [(1, [0, 0]), (2, [0, 1])])
def test_a_task_may_see_all_gpus_or_only_its_own(visible, expected, monkeypatch):
    for key, value in {"STEP_NUM_TASKS": "2", "PROCID": "1", "LOCALID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{key}", value)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    device = Task(device="cuda").of_rank(1, 1).device
    arguments, _ = placement(Settings.of(**preset("mine").settings, devices=2), device)
    named = [own.index for own in arguments["strategy"].parallel_devices or []]
    assert (device.index or 0) == expected[1] and (named or arguments["devices"]) == expected
