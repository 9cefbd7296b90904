"""Training in several processes on one machine."""

import atexit
import gc
import os
import signal
import sys

import torch
from lightning.pytorch.strategies import DDPStrategy
from torch.multiprocessing.spawn import ProcessException, ProcessExitedException

from neuralpolar.checks import InputError


class DataParallel(DDPStrategy):
    """Only the training runs in new processes, so the rest of a command happens once."""

    def __init__(self) -> None:
        if sys.platform == "linux":
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # they are all on this machine
        super().__init__(start_method="spawn", static_graph=True)  # it allows unused weights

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
    """Another process's error arrives as the text of its traceback."""
    _, is_ours, cause = str(error).rpartition(f"{InputError.__name__}: ")
    if isinstance(error, ProcessExitedException):
        return InputError(f"training stopped: {error}")
    return InputError(cause.strip()) if is_ours else error
