"""What every workflow has: a seed, a device, a progress bar, and perhaps a folder for results."""

import copy
from functools import partial

import torch

from neuralpolar import display
from neuralpolar.checks import flag, whole_number
from neuralpolar.devices import DeviceLike, as_device, device_count
from neuralpolar.files import PathLike
from neuralpolar.seeds import Purpose, stream
from neuralpolar.workflows.run_folder import RunFolder


class Task:
    """One call of a workflow. The arguments are those that `train` and the others share."""

    def __init__(
        self,
        seed: int = 0,
        device: DeviceLike = "auto",
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: bool = True,
    ) -> None:
        self.seed, self.device = whole_number("seed", seed, 0, 2**32 - 1), as_device(device)
        self.folder = RunFolder(out, overwrite, self.seed, self.device)
        self.shows_progress = flag("progress", progress)
        self.progress = partial(display.progress, is_wanted=progress)

    def of_rank(self, overall: int, local: int) -> "Task":
        """The task of one of several equal processes. Only the first writes and shows."""
        task = Task(self.seed, self.device, progress=False) if overall else copy.copy(self)
        if self.device.type == "cuda" and device_count(self.device) > 1:  # or it sees only its own
            task.device = as_device(f"cuda:{(self.device.index or 0) + local}")
        return task

    def generator(self, purpose: Purpose, *place: int) -> torch.Generator:
        return stream(self.seed, purpose, self.device, *place)
