"""Training on any device, and in several processes: our own on one machine, or those of Slurm."""

import atexit
import gc
import os
import re
import signal
import sys
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch.multiprocessing.spawn import ProcessException, ProcessExitedException

from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.devices import device_count
from neuralpolar.training.settings import Settings


@dataclass(frozen=True)
class Rank:
    """A task's number among all that `srun` has started, and among those on its node."""

    overall: int
    local: int


def slurm_rank(devices: int, num_nodes: int) -> Rank | None:
    """This task's rank, or None unless Slurm has started the processes that train together."""
    devices, nodes = whole_number("devices", devices, 1), whole_number("num_nodes", num_nodes, 1)
    if nodes == 1 and (devices == 1 or os.environ.get("SLURM_STEP_NUM_TASKS") != str(devices)):
        return None
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS")
    if tasks != str(devices * nodes) or not {"SLURM_PROCID", "SLURM_LOCALID"} <= set(os.environ):
        raise InputError(
            f"num_nodes={nodes} with devices={devices} needs {devices * nodes} Slurm tasks, but "
            f"there are {tasks or 'none'}; start it with srun --nodes={nodes} "
            f"--ntasks-per-node={devices}"
        )
    return Rank(int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_LOCALID"]))


def check_slurm(devices: int, num_nodes: int) -> None:
    """Refuse tasks that would each train alone, or wait for ever for others."""
    devices, nodes = whole_number("devices", devices, 1), whole_number("num_nodes", num_nodes, 1)
    told = {key[6:]: value for key, value in os.environ.items() if key.startswith("SLURM_")}
    is_step = "STEP_NUM_TASKS" in told or told.get("PROCID", "0") != "0"
    wanted = f"num_nodes={nodes} with devices={devices}"
    remedy = f"start it with srun --nodes={nodes} --ntasks-per-node={devices}"
    if not is_step and nodes > 1 and {"JOB_ID", "JOBID", "NNODES"} & set(told):
        raise InputError(f"{wanted} would wait for tasks that were never started; {remedy}")
    tasks = told.get("STEP_NUM_TASKS") or told.get("NTASKS", "1")
    if not is_step or (tasks == "1" and nodes == 1):  # one task starts its own processes
        return
    machines = told.get("STEP_NUM_NODES", str(nodes))
    # Such as "4(x2),3".
    spread = set(re.findall(r"(?:^|,)(\d+)", told.get("STEP_TASKS_PER_NODE", str(devices))))
    if (tasks, machines, spread) != (str(devices * nodes), str(nodes), {str(devices)}):
        where = f" on {machines} node(s)" * ("STEP_NUM_NODES" in told)
        raise InputError(
            f"srun has started {tasks} task(s){where}, which does not fit {wanted}; set "
            f"trainer.num_nodes and trainer.devices to match it, or {remedy}"
        )


def placement(settings: Settings, device: torch.device) -> tuple[Config, Any]:
    """The `Trainer`'s arguments that say where it runs, and its environment."""
    count, rank = settings.devices, slurm_rank(settings.devices, settings.num_nodes)
    # Under Slurm's --gpus-per-task=1, each task sees only its own GPU.
    is_bound = bool(rank) and device.type == "cuda" and device_count(device) == 1
    first = (device.index or 0) - (rank.local if rank else 0)
    is_shared = device.type != "cpu" and not is_bound
    if is_shared and first + count > (available := device_count(device)):
        raise InputError(f"trainer.devices={count}, but there are {available - first} GPU(s)")
    gpus = [0] if is_bound else list(range(first, first + count))
    alike = [torch.device("cuda:0")] * count if is_bound else None
    arguments: Config = {
        "accelerator": device.type,
        "devices": gpus if device.type == "cuda" else count,
        "num_nodes": settings.num_nodes,
        "strategy": DataParallel(bool(rank), alike) if rank or count > 1 else "auto",
    }
    if device.type not in ("cpu", "cuda", "mps"):
        arguments |= {"accelerator": _AnyAccelerator(), "strategy": SingleDeviceStrategy(device)}
    return arguments, SLURMEnvironment(auto_requeue=False) if rank else LightningEnvironment()


class _AnyAccelerator(CPUAccelerator):
    """For a device that PyTorch knows and Lightning does not."""

    def setup_device(self, device: torch.device) -> None:
        pass


class DataParallel(DDPStrategy):
    """DDP. Without Slurm only the training runs in new processes, so the rest happens once."""

    def __init__(self, is_started: bool, devices: list[torch.device] | None) -> None:
        if sys.platform == "linux" and not is_started:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # they are all on this machine
        # A static graph allows unused weights.
        super().__init__(
            None, devices, start_method="popen" if is_started else "spawn", static_graph=True
        )
        self.is_started = is_started

    def setup_distributed(self) -> None:
        super().setup_distributed()
        atexit.register(_leave_group)


def _leave_group() -> None:
    """End Gloo's threads. One that frees a tensor while Python shuts down aborts the process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the process is ending already
    gc.collect()  # the DDP wrapper holds the group too, and lies in a reference cycle
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def explained(error: ProcessException) -> Exception:
    """The error to show for one of another process, which arrives as the text of a traceback."""
    _, is_ours, cause = str(error).rpartition(f"{InputError.__name__}: ")
    if isinstance(error, ProcessExitedException):
        return InputError(f"training stopped: {error}")
    return InputError(cause.strip()) if is_ours else error
