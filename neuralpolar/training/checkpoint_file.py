"""Checkpoints for resuming: tensors and plain values only, written atomically."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from neuralpolar.checks import InputError
from neuralpolar.files import PathLike, check_format, existing_file, write_atomically

VERSION = 4
# The entry that sits beside Lightning's own.
KEY = "neuralpolar"
# A model's description brings a later version, if it needs one.
HEADER = {"format": "neuralpolar-checkpoint", "version": 1}


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    file = existing_file(path, "checkpoint")
    content = _load(file)
    header = content.get(KEY) if isinstance(content, dict) else None
    check_format(file, header, "checkpoint", VERSION)
    return content


def _load(file: Path) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception:  # foreign bytes can fail in a dozen ways
        raise InputError(
            f"{file} is truncated or not a training checkpoint; resume from a run's last.ckpt"
        ) from None


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomically(path, content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return _load(Path(path))  # it also brings the weights back from other processes
