"""`neuralpolar encode`."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from omegaconf import DictConfig

from neuralpolar.checks import InputError
from neuralpolar.cli.codes import given_code
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job
from neuralpolar.cli.streams import BITS_AT_ONCE, chosen_array, holds_messages, model_for
from neuralpolar.codes.polar import PolarCode
from neuralpolar.files import existing_file
from neuralpolar.formats.framing import Framing
from neuralpolar.readers.array_file import ArrayFile
from neuralpolar.readers.array_writer import array_writer
from neuralpolar.seeds import Purpose
from neuralpolar.tensors import as_bits

_HINT = "to send the file as it is, add content=file"


def run(config: DictConfig) -> None:
    job = Job(config)
    source = existing_file(str(job.config["source"]), "source")
    target = job.target(source, job.config["code"]["path"], job.config["checkpoint"])
    code = given_code(job.config["code"])
    model_for(job, code)
    step = max(1, BITS_AT_ONCE // code.length)
    generator = job.generator(Purpose.SET_UP)
    result: dict[str, object]
    with ExitStack() as stack:
        if holds_messages(job, source):
            frames, batches = _messages(job, source, stack, code, step)
            what, result = "messages", {"content": "messages"}
        else:
            framing, size = Framing(code), source.stat().st_size
            code, frames = framing.code, framing.frames(size)
            batches = framing.messages(stack.enter_context(source.open("rb")), size, step)
            what, result = f"{size} bytes", {"content": "file", "bytes": size}
        job.start([])
        done, write = 0, stack.enter_context(array_writer(target, "x"))
        with progress("encoding") as show:
            for messages, frozen in batches:
                bits = as_bits("source", messages).to(job.device)
                write(code.encode(bits, frozen, generator=generator).cpu().numpy())
                show(done := done + len(messages), frames)
    job.report({**result, "frames": frames, "n": code.n, "k": code.k, "length": code.length})
    print(f"wrote {target}: {what} in {frames} frames of {code.length} bits, {code.k} of them data")


def _messages(
    job: Job, source: Path, stack: ExitStack, code: PolarCode, step: int
) -> tuple[int, Iterator[tuple[np.ndarray, np.ndarray | None]]]:
    try:
        array = chosen_array(job, ArrayFile(source, stack, job.config["dtype"]), ("messages", "u"))
    except InputError as error:
        raise InputError(f"{error}; {_HINT}") from None
    if len(array.shape) == 1 and code.k and len(array) % code.k == 0:
        array = array.grouped(code.k)
    if array.shape[1:] != (code.k,) or not len(array):
        turn = "add transpose=true if they are columns; " * (len(array) == code.k)
        raise InputError(
            f"{source} has shape {list(array.shape)}, not rows of k={code.k} bits; {turn}{_HINT}"
        )
    return len(array), ((rows, None) for rows in array.chunks(step))
