"""Getting a file or its messages back from what was received."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress, groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, flag, whole_number
from neuralpolar.codes.polar import PolarCode, reencoded
from neuralpolar.decoding.decoder import Decoder, check_decoder, variant_of
from neuralpolar.devices import DeviceLike
from neuralpolar.files import PathLike, atomic_file, new_file
from neuralpolar.models.base import Model
from neuralpolar.readers.array_writer import array_writer
from neuralpolar.transfer.batches import TRUSTED_CRC, FrameBatches, in_batches
from neuralpolar.transfer.diagnosis import MISFIT, RAW, likely_cause, starts_a_file
from neuralpolar.transfer.frames import Frames, open_frames
from neuralpolar.transfer.framing import Assembly, Framing
from neuralpolar.transfer.sending import Transfer, holds_messages
from neuralpolar.workflows.task import Task

# The default list for a CRC of so many bits. Each try may pass a wrong word. A list that grows to
# four makes seven, and 5G's CRCs allow for eight.
_LISTS = {0: 1, TRUSTED_CRC: 4, 32: 32}
_MOST_RANGES = 20
_ANOTHER = "; is this the right code and model?"


class DamagedError(InputError):
    """A file that did not come through exactly, and so was not written.

    Attributes:
        transfer (Transfer): How far decoding came, and its `bad_frames`.
    """

    transfer: Transfer


def decode_file(
    decoder: Decoder,
    source: PathLike,
    target: PathLike,
    *,
    content: str = "auto",
    preamble: bool = False,
    list_size: int | None = None,
    skip: int = 0,
    max_bad_frames: int = 100,
    device: DeviceLike = "auto",
    overwrite: bool = False,
    progress: bool = True,
    **array: Any,
) -> Transfer:
    """Decode what `encode_file` wrote and a channel carried. A file is exact or not written.

    Args:
        decoder: Gives the code, the model and the backend.
        source: The received values: one frame a row, or one long series. For strands, their
            clustered reads, as for `Reads.read`. A file's clusters may come in any order.
        target: For the file, or for its messages as an array.
        content: "file" or "messages". By default the target's suffix and the frames' CRCs tell.
        preamble: The source is a raw recording of a series that `encode_file` wrote with
            ``preamble=True``. Its start, gain, phase, clock and carrier are found.
        list_size: By default the decoder's, if it has a list. Otherwise, with a CRC of 16 bits or
            more, the list grows for the frames that fail it: to 32 with 32 bits, or else to 4.
        skip: The source's rows before the first frame.
        max_bad_frames: Give up on a file without redundancy after this many.
        overwrite: As for `encode_file`, like the other arguments.

    Raises:
        DamagedError: If the file's frames or its checksum are wrong.
    """
    check_decoder(decoder)
    task, path = Task(0, device, progress=progress), new_file(target, overwrite, source)
    decoder.model.to(task.device)
    if flag("preamble", preamble) and skip:
        raise InputError("preamble=true finds the first frame itself; leave out skip")
    skip, most = whole_number("skip", skip), whole_number("max_bad_frames", max_bad_frames, 1)
    code, is_file = decoder.code, not holds_messages(content, path)
    if list_size is None and decoder.list_size > 1:
        list_size = decoder.list_size
    listed = partial(_with_list, decoder, list_size)
    recode = partial(_recoded, listed, code, is_file) if preamble else None
    with (
        task.progress("decoding") as show,
        open_frames(source, decoder, is_file, skip, recode, array) as frames,
    ):
        batches = in_batches(task, frames, code.length, show)
        plain = variant_of(decoder, code, frames.model, list_size=1, adaptive=False)
        if not (is_file or (content == "auto" and starts_a_file(plain, frames, task.device))):
            _check_messages(plain, frames, task.device)
            return _messages(listed(code, frames.model), batches, frames, path)
        framed = listed((framing := Framing(code)).code, frames.model)
        try:
            return _file(framed, framing, batches, frames, most, path)
        except DamagedError as error:
            if cause := likely_cause(framed, frames, framing, task.device):
                error.args = (f"{error}".removesuffix(_ANOTHER) + f"; {cause}",)
            raise


def _with_list(decoder: Decoder, list_size: int | None, code: PolarCode, model: Model) -> Decoder:
    """The decoder for this code and model. With a long CRC, only frames that fail get a list."""
    length = code.crc.length if code.crc else 0
    usual = max(size for bits, size in _LISTS.items() if length >= bits)
    size = usual if list_size is None else list_size
    return variant_of(decoder, code, model, list_size=size, adaptive=length >= TRUSTED_CRC)


def _recoded(
    listed: Callable[..., Decoder], code: PolarCode, is_file: bool, model: Model, y: Tensor
) -> tuple[Tensor, Tensor]:
    """The codewords of the first frames, and whether each has passed a CRC."""
    framing = Framing(code) if is_file else None
    frozen = framing.keys(0, len(y))[1] if framing else None
    decoder = listed(framing.code if framing else code, model)
    decoded = decoder.checked(y, frozen)
    return reencoded(decoder.code, decoded.message, frozen), decoded.passed & bool(decoder.code.crc)


def _check_messages(decoder: Decoder, frames: Frames, device: torch.device) -> None:
    """Messages have no checksum, so what would spoil them all is refused beforehand."""
    source = frames.source
    if frames.spare:
        raise InputError(f"{source} has {frames.spare} value(s) beyond its last whole frame")
    if frames.search and frames.search.count is None:
        raise InputError(f"{source}: its header is damaged, so the frames cannot be counted")
    if cause := likely_cause(decoder, frames, None, device):
        if not cause.startswith(MISFIT) or cause.endswith(RAW):
            raise InputError(f"{source}: {cause}")
        warnings.warn(f"{source}: {cause}", stacklevel=3)  # more noise does that too


def _messages(decoder: Decoder, batches: FrameBatches, frames: Frames, target: Path) -> Transfer:
    """Decode every frame, and write the messages as an array."""
    bad: list[int] = []
    with array_writer(target, "messages", frames.source) as write:
        for first, _, decode in batches:
            decoded = decode(decoder, None)
            write(decoded.message.cpu().numpy())
            bad += (first + np.flatnonzero(~decoded.passed.cpu().numpy())).tolist()
    if bad:
        warnings.warn(
            f"{_named(bad, decoder)} could not be decoded, and the rows are guesses", stacklevel=3
        )
    return Transfer("messages", len(frames), decoder.code.length, decoder.code.k, None, tuple(bad))


def _file(
    decoder: Decoder,
    framing: Framing,
    batches: FrameBatches,
    frames: Frames,
    most: int,
    target: Path,
) -> Transfer:
    """Decode a file's frames, and write it only if it is exact."""
    bad: list[int] = []
    code, is_pool = framing.code, decoder.model.layout.clustered
    count = needed = len(frames)
    done, cause = 0, "its checksum is wrong"
    with atomic_file(target, frames.source) as stream:
        assembly = Assembly(stream, code.k)
        for first, done, decode in batches:
            scrambler, frozen = framing.keys(first, done - first)
            decoded = decode(decoder, frozen)
            messages = decoded.message.cpu().numpy() ^ scrambler
            passed = decoded.passed.cpu().numpy()
            bad += (first + np.flatnonzero(~passed)).tolist()
            try:
                assembly.add(dict(compress(enumerate(messages, first), passed)))
            except InputError as error:
                cause = str(error)
                break
            if assembly.size is not None:  # a recording may run on after the file
                needed = assembly.outer.frames if assembly.outer else framing.frames(assembly.size)
                bad = [number for number in bad if number < needed]
            may_recover = assembly.outer or (not assembly.is_plain and (is_pool or len(bad) < done))
            if done >= needed or (len(bad) >= most and not may_recover):
                break
        lost = len(bad) + max(0, needed - count)
        if is_pool and done == count:  # the last strands may have no read
            bad += range(count, min(needed, 100 * count))
        transfer = Transfer("file", min(done, needed), code.length, code.k, None, tuple(bad))
        if assembly.is_exact:
            return replace(transfer, bytes=assembly.size)
        if (outer := assembly.outer) and lost:
            cause = (
                f"{lost} of its {needed} {'strands' if is_pool else 'frames'} are missing or could "
                f"not be decoded, but at most {outer.blocks * outer.repairs} may be"
            )
        elif bad:
            rest = f"; stopped after frame {done - 1}" * (done < min(needed, count))
            other = _ANOTHER * (len(bad) == done)
            cause = f"{_named(bad, decoder)} could not be decoded{rest}{other}"
        elif done == count and (needed > done or assembly.size is None):
            cause = f"it ends after {done} frames, before the file does"
        damage = DamagedError(f"{frames.source} is damaged, so nothing was written: {cause}")
        damage.transfer = transfer
        raise damage


def _named(frames: list[int], decoder: Decoder) -> str:
    """The numbers of some frames as text, such as "frame(s) 2, 7-9 (counted from 0)"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(frames), lambda p: p[1] - p[0])]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    more = ", and more in bad_frames" * (len(texts) > _MOST_RANGES)
    kind = "strand" if decoder.model.layout.clustered else "frame"
    return f"{kind}(s) {', '.join(texts[:_MOST_RANGES])}{more} (counted from 0)"
