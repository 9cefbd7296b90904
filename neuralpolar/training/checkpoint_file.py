"""Checkpoints for resuming: tensors and plain values only, written atomically."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from neuralpolar.checks import Config, InputError
from neuralpolar.files import PathLike, check_format, existing_file, write_atomically

VERSION = 4
# The entry that sits beside Lightning's own.
KEY = "neuralpolar"
# A model's description brings a later version, if it needs one.
HEADER = {"format": "neuralpolar-checkpoint", "version": 1}


def read_checkpoint(path: PathLike) -> Config:
    file = existing_file(path, "checkpoint")
    content = _load(file)
    header = content.get(KEY) if isinstance(content, dict) else None
    check_format(file, header, "checkpoint", VERSION)
    return content


def _load(file: Path) -> Any:
    try:
        return torch.load(_verified(file), map_location="cpu", weights_only=True)
    except (PermissionError, InputError):
        raise
    except Exception:  # foreign bytes can fail in a dozen ways
        raise InputError(
            f"{file} is truncated or not a training checkpoint; resume from a run's last.ckpt"
        ) from None


def _verified(file: Path) -> io.BytesIO:
    """A copy of the archive. Each entry has a CRC, which PyTorch writes but never checks."""
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as verified:
        entries = archive.infolist()
        if sum(entry.file_size for entry in entries) > 100 * file.stat().st_size:
            raise InputError(f"{file} is damaged: it claims more than it holds")
        has_crcs = any(entry.CRC for entry in entries)  # a program can switch them off
        for entry in entries:
            if not has_crcs:
                del entry.CRC
            try:
                verified.writestr(entry.filename, archive.read(entry))
            except zipfile.BadZipFile:
                raise InputError(f"{file} is damaged: it fails its checksum") from None
    copy.seek(0)
    return copy


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: Config, path: PathLike, storage_options: object = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomically(path, content.getvalue())

    def load_checkpoint(self, path: PathLike, *args: Any, **kwargs: Any) -> Config:
        return _load(Path(path))  # it also brings the weights back from other processes
