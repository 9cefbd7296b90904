"""Decoding a long series of frames batch by batch, and which passes of a CRC to believe."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from neuralpolar.decoding.decoder import Decoded, Decoder
from neuralpolar.devices import Batches, moved
from neuralpolar.models.base import check_values, frames_at_once
from neuralpolar.modes import in_mode
from neuralpolar.tensors import as_tensor
from neuralpolar.transfer import sending
from neuralpolar.transfer.diagnosis import FIRST_FRAMES, has_dropout
from neuralpolar.transfer.frame_search import FrameSearch
from neuralpolar.transfer.frames import Frames
from neuralpolar.workflows.task import Task

TRUSTED_CRC = 16
_MOST_BITS_ON_THE_HOST = 2**27
# The range of a batch's frames, and what decodes them with a decoder and frozen values.
FrameBatches = Iterator[tuple[int, int, Callable[[Decoder, np.ndarray | None], Decoded]]]


def in_batches(task: Task, frames: Frames, n: int, show: Callable[..., None]) -> FrameBatches:
    """Cut the frames into batches, which start small so that hopeless input shows soon."""
    first, model, search = 0, frames.model, frames.search
    most, growth = max(1, sending.BITS_AT_ONCE // n), 1
    if task.device.type != "cpu":
        fitting = frames_at_once(model, n, task.device, besides=2)
        most, growth = max(1, min(fitting, _MOST_BITS_ON_THE_HOST // n)), 15

    def decode(decoder: Decoder, frozen: np.ndarray | None) -> Decoded:
        if search:
            return _from_both_ends(task, search, range(first, stop), decoder, frozen)
        result = _decode_rows(task, decoder, y := frames.outputs(first, stop), frozen)
        is_trusted = torch.from_numpy(_is_trusted(decoder, result.message.numpy(), frozen))
        if is_trusted.all():
            return result
        return Decoded(result.message, result.passed & (is_trusted | ~has_dropout(model, y)))

    while first < len(frames):
        stop = min(first + min(growth * first + FIRST_FRAMES, most), len(frames))
        yield first, stop, decode
        show(first := stop, len(frames))


def _is_trusted(decoder: Decoder, messages: np.ndarray, frozen: np.ndarray | None) -> np.ndarray:
    """Whether a pass of the CRC outweighs a dropout.

    Silence leans to zeros, which pass a plain CRC. A file's own checksum stands behind any CRC.
    """
    crc = decoder.code.crc
    is_long = bool(crc and crc.length >= TRUSTED_CRC)
    return np.asarray((is_long & messages.any(1)) | bool(crc and frozen is not None))


def _decode_rows(
    task: Task, decoder: Decoder, y: torch.Tensor, frozen: np.ndarray | None
) -> Decoded:
    """Decode outputs of the host on the task's device, and bring the results back in one copy."""

    def job(rows: slice) -> torch.Tensor:
        values = None if frozen is None else moved(as_tensor("frozen", frozen[rows]), task.device)
        with in_mode(checks=False):
            decoded = decoder.checked(moved(y[rows], task.device), values)
        return torch.cat([decoded.message, decoded.passed[:, None]], 1).cpu()

    if task.device.type == "cpu":
        return decoder.checked(y, frozen)
    check_values(decoder.model, y)
    columns = torch.cat(list(Batches(len(y)).map(len(y), job)))
    return Decoded(columns[:, :-1], columns[:, -1].bool())


def _from_both_ends(
    task: Task, search: FrameSearch, frames: range, decoder: Decoder, frozen: np.ndarray | None
) -> Decoded:
    """Decode frames as followed forwards and, near a slip or a dropout, also backwards."""
    messages, passed = np.zeros((len(frames), decoder.code.k), np.int8), np.zeros(len(frames), bool)
    span = frames.start, frames.stop
    y, is_doubtful = search.read(*span), search.touch(*span, search.doubtful)
    is_there = ~search.touch(*span, search.lost)
    for backwards in False, True:
        if (rows := is_there & ~passed & (is_doubtful | (not backwards))).any():
            outputs = as_tensor("y", (search.read(*span, True) if backwards else y)[rows])
            decoded = _decode_rows(task, decoder, outputs, None if frozen is None else frozen[rows])
            messages[rows] = decoded.message.cpu().numpy()
            passed[rows] = decoded.passed.cpu().numpy()
    is_faded = np.isin(frames, list(search.faded))
    passed &= ~(is_doubtful | is_faded) | _is_trusted(decoder, messages, frozen)
    return Decoded(torch.from_numpy(messages), torch.from_numpy(passed))
