"""The frames in what was received: rows, one series, a raw recording, or the reads of strands."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from neuralpolar.checks import Config, InputError
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.deletion.reads import LAYOUT
from neuralpolar.deletion.strand_file import has_strand_suffix
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.files import PathLike
from neuralpolar.links.capture import RECEIVED
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.readers.arrays import Array
from neuralpolar.readers.received import as_frames, centred
from neuralpolar.tensors import as_tensor
from neuralpolar.transfer.ofdm_preamble import OFDMFrameSearch, OFDMSchedule
from neuralpolar.transfer.refitting import Recoding, find_frames
from neuralpolar.transfer.sending import holds_messages, opened, schedule_for
from neuralpolar.transfer.strand_files import cluster_frames


@dataclass(frozen=True)
class Frames:
    """One frame a row, in the form that `model` takes. On a changed link that model is a new one.

    Attributes:
        search: For a raw recording, the `FrameSearch` or `OFDMFrameSearch` that follows it.
        spare: The values beyond the last whole frame.
    """

    source: PathLike
    rows: Array
    model: Model
    search: Any = None
    spare: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    def outputs(self, start: int, stop: int) -> Tensor:
        return as_tensor("y", self.rows.read(start, min(stop, len(self))))


@contextmanager
def open_frames(
    source: PathLike,
    decoder: Decoder,
    is_file: bool,
    skip: int,
    recode: Recoding | None,
    array: Config,
) -> Iterator[Frames]:
    """With `recode`, the source is a raw recording. `array` has the arguments of `opened`."""
    model, length = decoder.model, decoder.code.length
    if model.layout == LAYOUT and not holds_messages("auto", Path(source)):
        if recode or skip:
            raise InputError("preamble and skip do not apply to reads; leave them out")
        yield Frames(source, cluster_frames(source, decoder, is_file), model)
        return
    if has_strand_suffix(source):
        raise InputError(f"{source} holds strands, but the decoder expects {model.layout}")
    with opened(source, RECEIVED, **array) as received:
        try:
            if recode:
                frames = _in_recording(source, received, model, length, recode)
            else:
                frames = _in_array(source, received, model, length, skip)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        yield frames


def _in_recording(
    source: PathLike, received: Array, model: Model, length: int, recode: Recoding
) -> Frames:
    search = (
        OFDMFrameSearch(received, model, length)
        if isinstance(schedule_for(model), OFDMSchedule)
        else find_frames(received, model, length, recode)
    )
    rows = Array((search.frames,), np.dtype(float), search.read)
    return Frames(source, rows, search.model, search)


def _in_array(source: PathLike, received: Array, model: Model, length: int, skip: int) -> Frames:
    rows, spare = as_frames(received, model.layout, length, skip)
    is_series, receiver = len(rows) + skip < len(received), model.fitted_receiver
    if type(model) is LLR and not model.channel:
        rows = centred(rows)
    elif is_series and receiver and receiver.reach:
        rows = _observed(rows, receiver)
    return Frames(source, rows, model, spare=spare)


def _observed(frames: Array, receiver: Receiver) -> Array:
    """Pass a series of frames through the receiver, each with its neighbours under the taps."""
    margin = -(-receiver.reach // frames.shape[1])

    def read(start: int, stop: int) -> np.ndarray:
        first = max(0, start - margin)
        y = as_tensor("y", frames.read(first, min(stop + margin, len(frames))))
        rows = receiver.of_series(y.flatten(0, 1))
        return rows.unflatten(0, y.shape[:2])[start - first : stop - first].numpy()

    return Array(frames.shape[:1], frames.dtype, read)
