"""Turning a file into codewords, and sending those through a simulated channel. Both stream."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from neuralpolar.channels.base import PADDING
from neuralpolar.channels.layout import layout_of
from neuralpolar.channels.sources import Simulation
from neuralpolar.checks import InputError, flag, one_of, optional, real_number
from neuralpolar.codes.polar import PolarCode, check_code
from neuralpolar.deletion.reads import LAYOUT
from neuralpolar.deletion.strand_file import has_strand_suffix
from neuralpolar.devices import DeviceLike
from neuralpolar.files import PathLike, existing_file, new_file
from neuralpolar.links.ofdm.grid import OFDMFrontEnd
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.models.base import Model
from neuralpolar.models.shaped import check_points
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.readers.array_writer import Write, array_writer
from neuralpolar.readers.arrays import Array, Selector
from neuralpolar.readers.raw_file import SUFFIXES
from neuralpolar.seeds import Purpose, seeded_globals
from neuralpolar.tensors import as_bits
from neuralpolar.training.link import ChannelLike, Link, as_link
from neuralpolar.transfer.framing import Framing
from neuralpolar.transfer.ofdm_preamble import OFDMSchedule
from neuralpolar.transfer.preamble import Schedule
from neuralpolar.transfer.strand_files import strand_bits, strand_writer
from neuralpolar.workflows.task import Task

BITS_AT_ONCE = 2**20
_FOR_STRANDS, _MOST_REDUNDANCY = 0.1, 3
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv")
_HINT = "to send the file as it is, add content=file"


@dataclass(frozen=True, repr=False)
class Transfer:
    """What `encode_file`, `transmit_file` or `decode_file` did.

    Attributes:
        content: What the frames carry: "file", "messages", or "bits" for `transmit_file`.
        frames: Their number.
        length: The bits sent in each.
        k: The message bits in each, which a file's CRC makes fewer than the code's.
        bytes: A file's size.
        bad_frames: Those that could not be decoded, counted from 0.
        symbols: With a preamble, the length of the series.
        overhead: The share of that which is not the frames'.
    """

    content: str
    frames: int
    length: int
    k: int | None = None
    bytes: int | None = None
    bad_frames: tuple[int, ...] = ()
    symbols: int | None = None
    overhead: float | None = None

    def __repr__(self) -> str:
        what = self.content if self.bytes is None else f"{self.bytes} bytes"
        data = "" if self.k is None else f", {self.k} of them data"
        bad = f"; {len(self.bad_frames)} bad" * bool(self.bad_frames)
        series = f"; {self.symbols} symbols, {self.overhead or 0:.1%} of them preamble and pilots"
        frames = f"{self.frames} frame(s) of {self.length} bits"
        return f"{what} in {frames}{data}{series * bool(self.symbols)}{bad}"


def encode_file(
    code: PolarCode,
    source: PathLike,
    target: PathLike,
    *,
    content: str = "auto",
    preamble: bool = False,
    model: Model | None = None,
    redundancy: float | None = None,
    seed: int = 0,
    device: DeviceLike = "auto",
    overwrite: bool = False,
    progress: bool = True,
    **array: Any,
) -> Transfer:
    """Write the codewords for a file, one frame a row.

    Args:
        code: The code.
        source: Any file, which is sent with its length and checksums; or rows of `k` bits.
        target: Its suffix chooses the format, such as .npy, .mat, .csv or .u8. With .fasta, each
            codeword is a strand of DNA.
        content: "file" or "messages". By default .npy, .npz, .mat, .csv and .tsv hold messages.
        preamble: Write one series of the link's own points, with a preamble and pilots, for a
            waveform generator. If the link's x was recorded as bits, each row is a symbol's bits.
            For OFDM it is ``[symbols, carriers]``, or the waveform for a file of bare samples.
        model: For that: the model that was trained on a recording of the link.
        redundancy: For a file: add this share of frames, which make up for as many lost ones. By
            default it is 0.1 for strands, and otherwise 0.
        overwrite: Whether an existing `target` may be replaced.
        seed: As for `train`, like `device` and `progress`.
        **array: Which array of the source: `key`, `columns`, `dtype` and `transpose`, as for the
            command.

    Examples:
        >>> channel = npl.channels.BEC(0.1)
        >>> model = npl.models.analytic(channel)
        >>> code = npl.design_code(model, channel, 256, 160, method="erasure")
        >>> _ = Path("note.txt").write_text("Hello")
        >>> npl.encode_file(code, "note.txt", "sent.npy")
        5 bytes in 3 frame(s) of 256 bits, 128 of them data
        >>> _ = npl.transmit_file(channel, "sent.npy", "got.npy")
        >>> _ = npl.decode_file(npl.Decoder(code, model), "got.npy", "back.txt")
        >>> Path("back.txt").read_text()
        'Hello'
    """
    task, file = Task(seed, device, progress=progress), existing_file(source, "source")
    path, step = new_file(target, overwrite, file), max(1, BITS_AT_ONCE // check_code(code).length)
    generator, size = task.generator(Purpose.SET_UP), None
    schedule = schedule_for(model) if flag("preamble", preamble) else None
    if schedule and model:
        check_points(model, code, "design it on a recording of this link")
    share = optional(real_number, "redundancy", redundancy, 0, _MOST_REDUNDANCY)
    batches: Iterator[tuple[np.ndarray, np.ndarray | None]]
    with ExitStack() as stack:
        if holds_messages(content, file):
            if share:
                raise InputError(f"redundancy is for a file, and not for messages; {_HINT}")
            try:
                array_file = stack.enter_context(opened(file, ("messages", "u"), **array))
                rows = _as_messages(array_file, code.k, file)
            except InputError as error:
                raise InputError(f"{error}; {_HINT}") from None
            frames, batches = len(rows), ((chunk, None) for chunk in rows.chunks(step))
        else:
            framing, size = Framing(code), file.stat().st_size
            share = _FOR_STRANDS * has_strand_suffix(path) if share is None else share
            code, frames = framing.code, framing.frames(size, share)
            batches = framing.messages(stack.enter_context(file.open("rb")), size, step, share)
        if schedule and has_strand_suffix(path):
            raise InputError("strands have no preamble; leave it out, or choose another target")
        write = stack.enter_context(_writer(path, "x", file))
        show = stack.enter_context(task.progress("encoding"))

        def words(done: int = 0) -> Iterator[np.ndarray]:
            for messages, frozen in batches:
                bits = as_bits("source", messages).to(task.device)
                yield code.encode(bits, frozen, generator=generator).cpu().numpy()
                show(done := done + len(messages), frames)

        count, is_bare = 0, path.suffix.lower() in SUFFIXES
        for piece in schedule.series(words(), frames, code.length) if schedule else words():
            write(schedule.written(piece, count, is_bare) if schedule else piece)
            count += len(piece)
    done = Transfer("messages" if size is None else "file", frames, code.length, code.k, size)
    if not schedule:
        return done
    used = frames * schedule.symbols_in(code.length) / schedule.capacity_of(count)
    return replace(done, symbols=count, overhead=1 - used)


def schedule_for(model: Model | None) -> Schedule | OFDMSchedule:
    """The preamble and the pilots for the link whose recording the model was trained on."""
    match model and model.front_end:
        case FrontEnd() as front:
            return Schedule(front)
        case OFDMFrontEnd() as front:
            return OFDMSchedule(front)
    raise InputError(
        "preamble=true needs a model that was trained on a recording of the link, in which "
        "the signal was found; give it as checkpoint=FILE, or in Python as model="
    )


def _writer(path: Path, name: str, source: PathLike) -> AbstractContextManager[Write]:
    is_strands = has_strand_suffix(path)
    return strand_writer(path, source) if is_strands else array_writer(path, name, source)


def transmit_file(
    channel: ChannelLike | Link,
    source: PathLike,
    target: PathLike,
    *,
    seed: int = 0,
    device: DeviceLike = "auto",
    overwrite: bool = False,
    progress: bool = True,
    **array: Any,
) -> Transfer:
    """Send each row of bits in a file through a simulator or any callable x -> y.

    Strands may come from a FASTA file, and their reads may go to one.

    The other arguments are as for `encode_file`, which has an example.
    """
    task, link = Task(seed, device, progress=progress), as_link(channel)
    path, sender = new_file(target, overwrite, source), link.splits.test
    generator, layout = task.generator(Purpose.TEST), layout_of(link.simulator)
    if not isinstance(sender, Simulation):
        raise InputError("a capture cannot send anything; choose a simulated channel")
    is_discrete = bool(sender.simulator and (sender.simulator.alphabet_size or 128) < 128)
    if layout != LAYOUT and (has_strand_suffix(source) or has_strand_suffix(path)):
        raise InputError("strands need a simulator of four letters; use channel=dna")
    opening = (
        nullcontext(strand_bits(source))
        if has_strand_suffix(source)
        else opened(source, ("x",), **array)
    )
    with opening as sent, seeded_globals(task.generator(Purpose.SET_UP)):
        if len(sent.shape) > 2 or 0 in sent.shape:
            raise InputError(f"{source} has shape {list(sent.shape)}; expected [frames, n]")
        is_series, done = len(sent.shape) == 1, 0
        if is_series and layout.clustered:
            sent, is_series = sent.grouped(len(sent)), False
        with _writer(path, "y", source) as write, task.progress("transmitting") as show:
            for rows in sent.chunks(max(1, BITS_AT_ONCE // (1 if is_series else sent.shape[1]))):
                x = as_bits(str(source), rows[None] if is_series else rows).to(task.device)
                y = sender.send(x, generator).to("cpu", torch.int8 if is_discrete else None)
                if is_series:
                    y = y[y != PADDING] if layout.variable_length else y[0]
                write(y.numpy())
                show(done := done + len(rows), len(sent))
    return Transfer("bits", 1 if is_series else len(sent), sent.shape[-1])


def holds_messages(content: str, path: Path) -> bool:
    one_of("content", content, ("auto", "file", "messages"))
    return content == "messages" or (content == "auto" and path.suffix.lower() in _ARRAY_SUFFIXES)


@contextmanager
def opened(
    source: PathLike,
    defaults: tuple[str, ...],
    key: Selector = None,
    columns: Selector = None,
    dtype: str | None = None,
    transpose: bool = False,
) -> Iterator[Array]:
    """The array in a file, with a single row or column as a plain series."""
    with open_arrays(source, "source", dtype) as file:
        array = file.choose("columns" if file.table else "key", columns, key, defaults)
        if transpose or (len(array.shape) == 2 and len(array) == 1):
            array = array.transposed()
        yield array.mapped(lambda rows: rows[:, 0]) if array.shape[1:] == (1,) else array


def _as_messages(array: Array, k: int, file: Path) -> Array:
    if len(array.shape) == 1 and k and len(array) % k == 0:
        array = array.grouped(k)
    if array.shape[1:] != (k,) or not len(array):
        turn = "; add transpose=true if they are columns" * (len(array) == k)
        raise InputError(f"{file} has shape {list(array.shape)}, not rows of k={k} bits{turn}")
    return array
