"""Getting a file or its messages back from what was received."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from itertools import compress, groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

from neuralpolar.checks import InputError, flag, whole_number
from neuralpolar.codes.polar import PolarCode, reencoded
from neuralpolar.decoding.decoder import Decoder, check_decoder, variant_of
from neuralpolar.decoding.equalising import equalise
from neuralpolar.deletion.reads import LAYOUT
from neuralpolar.deletion.strand_file import has_strand_suffix
from neuralpolar.devices import DeviceLike, moved
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.evaluation.information_rate import misfit
from neuralpolar.files import PathLike, atomic_file, new_file
from neuralpolar.links.capture import RECEIVED
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.readers.array_writer import array_writer
from neuralpolar.readers.arrays import Array
from neuralpolar.readers.received import as_frames, centred
from neuralpolar.tensors import as_tensor
from neuralpolar.transfer.batches import FIRST_BATCH, TRUSTED_CRC, Stretches, stretches
from neuralpolar.transfer.diagnosis import other_convention
from neuralpolar.transfer.framing import Assembly, Framing
from neuralpolar.transfer.ofdm_preamble import OFDMFrameSearch, OFDMSchedule
from neuralpolar.transfer.refitting import find_frames
from neuralpolar.transfer.sending import Transfer, holds_messages, opened, schedule_for
from neuralpolar.transfer.strand_files import cluster_frames
from neuralpolar.workflows.task import Task

# The default list for a CRC of so many bits. Each try may pass a wrong word. A list that grows to
# four makes seven, and 5G's CRCs allow for eight.
_LISTS = {0: 1, TRUSTED_CRC: 4, 32: 32}
_MOST_RANGES = 20
_SPARE_RATE = 0.05
_ANOTHER = "; is this the right code and model?"
_MISFIT, _RAW = "the model does not fit this link", ". A raw recording needs preamble=true"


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
    code, model = decoder.code, decoder.model.to(task.device)
    if flag("preamble", preamble) and skip:
        raise InputError("preamble=true finds the first frame itself; leave out skip")
    skip, most = whole_number("skip", skip), whole_number("max_bad_frames", max_bad_frames, 1)
    if list_size is None and decoder.list_size > 1:
        list_size = decoder.list_size

    def decoder_for(sent: PolarCode, other: Model | None = None) -> Decoder:
        """With a long CRC, a list costs time only on the frames that need it."""
        length = sent.crc.length if sent.crc else 0
        usual = max(size for bits, size in _LISTS.items() if length >= bits)
        size, is_adaptive = usual if list_size is None else list_size, length >= TRUSTED_CRC
        return variant_of(decoder, sent, other or model, list_size=size, adaptive=is_adaptive)

    def recode(other: Model, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        framing = None if holds_messages(content, path) else Framing(code)
        frozen = framing.keys(0, len(y))[1] if framing else None
        checker = decoder_for(framing.code if framing else code, other)
        decoded = checker.checked(y, frozen)
        words = reencoded(checker.code, decoded.message, frozen)
        return words, decoded.passed & bool(checker.code.crc)

    are_reads = model.layout == LAYOUT and not holds_messages("auto", Path(source))
    if has_strand_suffix(source) and not are_reads:
        raise InputError(f"{source} holds strands, but the decoder expects {model.layout}")
    if are_reads and (preamble or skip):
        raise InputError("preamble and skip do not apply to reads; leave them out")
    opening = (
        nullcontext(cluster_frames(source, decoder, not holds_messages(content, path)))
        if are_reads
        else opened(source, RECEIVED, **array)
    )
    with opening as received, task.progress("decoding") as show:
        try:
            search: Any = None
            if preamble and isinstance(schedule_for(model), OFDMSchedule):
                search = OFDMFrameSearch(received, model, code.length)
            elif preamble:
                search = find_frames(received, model, code.length, recode)
            model = search.model if search else model
            if are_reads:
                frames, spare = received, 0
            elif search:
                frames, spare = Array((search.frames,), np.dtype(float), search.read), 0
            else:
                frames, spare = as_frames(received, model.layout, code.length, skip)
                frames = centred(frames) if type(model) is LLR and not model.channel else frames
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        if (receiver := model.fitted_receiver) and receiver.reach and not search:
            is_series = len(frames) + skip < len(received)
            frames = _observed(frames, receiver) if is_series else frames
        batches = stretches(task, frames, search, decoder, show)
        is_file = not holds_messages(content, path)
        plain = variant_of(decoder, code, model, list_size=1, adaptive=False)
        if is_file or (content == "auto" and _starts_a_file(task, plain, frames)):
            framed = decoder_for((framing := Framing(code)).code)
            try:
                return _file(framed, framing, batches, len(frames), most, source, path)
            except DamagedError as error:
                if not search and (advice := _advice(task, framed, frames, framing)):
                    error.args = (f"{error}".removesuffix(_ANOTHER) + f"; {advice}",)
                raise
        if spare:
            raise InputError(f"{source} has {spare} value(s) beyond its last whole frame")
        if search and search.count is None:
            raise InputError(f"{source}: its header is damaged, so the frames cannot be counted")
        if not search and (advice := _advice(task, plain, frames, None)):
            if not advice.startswith(_MISFIT) or advice.endswith(_RAW):
                raise InputError(f"{source}: {advice}")
            warnings.warn(f"{source}: {advice}", stacklevel=2)  # more noise does that too
        return _messages(decoder_for(code), batches, len(frames), source, path)


def _observed(frames: Array, receiver: Receiver) -> Array:
    """Pass a series of frames through the receiver, each with its neighbours under the taps."""
    margin = -(-receiver.reach // frames.shape[1])

    def read(start: int, stop: int) -> np.ndarray:
        first = max(0, start - margin)
        y = as_tensor("y", frames.read(first, min(stop + margin, len(frames))))
        rows = receiver.of_series(y.flatten(0, 1))
        return rows.unflatten(0, y.shape[:2])[start - first : stop - first].numpy()

    return Array(frames.shape[:1], frames.dtype, read)


def _advice(task: Task, decoder: Decoder, frames: Array, framing: Framing | None) -> str | None:
    """What the first frames show to be wrong: the model, or a convention of the soft values."""
    count = min(len(frames), FIRST_BATCH, max(1, 2**16 // decoder.code.n))
    y = moved(as_tensor("y", frames.read(0, count)), task.device)
    frozen = framing.keys(0, count)[1] if framing else None
    code, model = decoder.code, decoder.model
    is_plain = not (model.process or code.wrapping or model.layout.variable_length)
    if not (is_plain and model.provenance and count > 1):
        return other_convention(decoder, y, frozen)
    if (receiver := model.fitted_receiver) and receiver.rotations > 1:
        return None
    # A model that knows of a poor link promises little, and does no wrong if frames then fail.
    words = code.encode(decoder(y, frozen), frozen)
    warning = misfit(equalise(model, y, code.length), words, code.rate + _SPARE_RATE)
    is_tracked = bool(model.front_end and model.front_end.is_tracked)
    return warning and f"{_MISFIT}: {warning}{_RAW * is_tracked}"


def _starts_a_file(task: Task, plain: Decoder, frames: Array) -> bool:
    """Whether the first frames pass a file's CRCs, although the target is named like an array."""
    if not plain.code.k or (framing := Framing(plain.code)).check_bits < 32:
        return False
    y = moved(as_tensor("y", frames.read(0, min(len(frames), FIRST_BATCH))), task.device)
    decoder = variant_of(plain, framing.code)
    return bool(decoder.checked(y, framing.keys(0, len(y))[1]).passed.any())


def _messages(
    decoder: Decoder, batches: Stretches, count: int, source: PathLike, target: Path
) -> Transfer:
    """Decode every frame, and write the messages as an array."""
    bad: list[int] = []
    with array_writer(target, "messages", source) as write:
        for first, _, decode in batches:
            decoded = decode(decoder, None)
            write(decoded.message.cpu().numpy())
            bad += (first + np.flatnonzero(~decoded.passed.cpu().numpy())).tolist()
    if bad:
        warnings.warn(
            f"{_named(bad, decoder)} could not be decoded, and the rows are guesses", stacklevel=3
        )
    return Transfer("messages", count, decoder.code.length, decoder.code.k, None, tuple(bad))


def _file(
    decoder: Decoder,
    framing: Framing,
    batches: Stretches,
    count: int,
    most: int,
    source: PathLike,
    target: Path,
) -> Transfer:
    """Decode a file's frames, and write it only if it is exact."""
    bad: list[int] = []
    code, is_pool = framing.code, decoder.model.layout.clustered
    done, needed, cause = 0, count, "its checksum is wrong"
    with atomic_file(target, source) as stream:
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
        damage = DamagedError(f"{source} is damaged, so nothing was written: {cause}")
        damage.transfer = transfer
        raise damage


def _named(frames: list[int], decoder: Decoder) -> str:
    """The numbers of some frames as text, such as "frame(s) 2, 7-9 (counted from 0)"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(frames), lambda p: p[1] - p[0])]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    more = ", and more in bad_frames" * (len(texts) > _MOST_RANGES)
    kind = "strand" if decoder.model.layout.clustered else "frame"
    return f"{kind}(s) {', '.join(texts[:_MOST_RANGES])}{more} (counted from 0)"
