"""`neuralpolar decode`."""

import warnings
from collections.abc import Generator
from contextlib import closing
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig

from neuralpolar.checks import InputError, whole_number
from neuralpolar.cli.codes import given_code
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job
from neuralpolar.cli.streams import BITS_AT_ONCE, chosen_array, holds_messages, model_for
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.files import atomic_file
from neuralpolar.formats.framing import Assembly, Framing
from neuralpolar.models import Model
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.readers.array_writer import array_writer
from neuralpolar.readers.arrays import Array
from neuralpolar.readers.received import as_frames
from neuralpolar.recordings.capture_file import RECEIVED
from neuralpolar.tensors import as_tensor

_FIRST_BATCH = 32
_LIST_SIZE = 32
_TRUSTED_CRC = 16
_MOST_RANGES = 20


def run(config: DictConfig) -> None:
    job = Job(config)
    source = str(job.config["source"])
    target = job.target(source, job.config["code"]["path"], job.config["checkpoint"])
    code = given_code(job.config["code"])
    model = model_for(job, code)
    if model is None:
        raise InputError(
            "say what to decode with: checkpoint=FILE, channel=NAME, or decoder=llr for soft values"
        )
    skip = whole_number("skip", job.config["skip"])
    with open_arrays(source, "source", job.config["dtype"]) as file:
        array = chosen_array(job, file, RECEIVED)
        with file.naming_errors():
            frames, spare = as_frames(array, model.layout, code.length, skip)
        if not holds_messages(job, target) or _starts_a_file(job, code, model, frames):
            _decode_file(job, Framing(code), model, frames, target)
        elif spare:
            raise InputError(f"{source} has {spare} value(s) beyond its last whole frame")
        else:
            _decode_messages(job, _decoder(job, code, model), frames, target)


def _decoder(job: Job, code: PolarCode, model: Model) -> Decoder:
    """With a long CRC, a list costs time only on the frames that need it."""
    is_adaptive = bool(code.crc and code.crc.length >= _TRUSTED_CRC)
    if job.config["list_size"] is None:
        job.config["list_size"] = _LIST_SIZE if is_adaptive else 1
    return Decoder(
        code, model, job.config["list_size"], job.config["backend"], adaptive=is_adaptive
    )


def _starts_a_file(job: Job, code: PolarCode, model: Model, frames: Array) -> bool:
    """A file may have been sent under a name like an array's. Its CRCs tell."""
    if job.config["content"] != "auto" or not code.k or (framing := Framing(code)).check_bits < 32:
        return False
    y = as_tensor("y", frames.read(0, min(len(frames), _FIRST_BATCH))).to(job.device)
    decoder = Decoder(framing.code, model, 1, job.config["backend"])
    return bool(decoder.checked(y, framing.keys(0, len(y))[1]).passed.any())


def _batches(job: Job, frames: Array, n: int) -> Generator[tuple[int, torch.Tensor], None, None]:
    """They start small, so that hopeless input shows soon."""
    first = 0
    with progress("decoding") as show:
        while first < len(frames):
            stop = min(first + max(1, min(first + _FIRST_BATCH, BITS_AT_ONCE // n)), len(frames))
            yield first, as_tensor("y", frames.read(first, stop)).to(job.device)
            show(first := stop, len(frames))


def _decode_messages(job: Job, decoder: Decoder, frames: Array, target: Path) -> None:
    job.start([])
    bad: list[int] = []
    with array_writer(target, "messages") as write:
        for first, y in _batches(job, frames, decoder.code.length):
            decoded = decoder.checked(y)
            write(decoded.message.cpu().numpy())
            bad += (first + np.flatnonzero(~decoded.passed.cpu().numpy())).tolist()
    job.report({"content": "messages", "frames": len(frames), "bad_frames": bad})
    print(f"wrote {target}: {len(frames)} messages of {decoder.code.k} bits")
    if bad:
        warnings.warn(f"{_named(bad)} could not be decoded, and the rows are guesses", stacklevel=1)


def _decode_file(job: Job, framing: Framing, model: Model, frames: Array, target: Path) -> None:
    decoder, most = _decoder(job, framing.code, model), job.config["max_bad_frames"]
    most = whole_number("max_bad_frames", most, 1)
    job.start([])
    bad: list[int] = []
    done, needed, cause = 0, len(frames), "its checksum is wrong"
    with (
        atomic_file(target) as stream,
        closing(_batches(job, frames, framing.code.length)) as batches,
    ):
        assembly = Assembly(stream)
        for first, y in batches:
            scrambler, frozen = framing.keys(first, len(y))
            decoded = decoder.checked(y, frozen)
            messages = decoded.message.cpu().numpy() ^ scrambler
            failed = first + np.flatnonzero(~decoded.passed.cpu().numpy())
            bad, done = bad + failed.tolist(), first + len(y)
            try:
                assembly.add(messages[: max(0, bad[0] - first)] if bad else messages)
            except InputError as error:
                cause = str(error)
                break
            if assembly.size is not None:  # a recording may run on after the file
                needed = framing.frames(assembly.size)
                bad = [number for number in bad if number < needed]
            if done >= needed or len(bad) >= most:
                break

        result = {"content": "file", "frames": min(done, needed), "bad_frames": bad}
        if not assembly.is_exact:
            job.report({**result, "exact": False})
            if bad:
                rest = f"; stopped after frame {done - 1}" * (done < min(needed, len(frames)))
                other = "; is this the right code and model?" * (len(bad) == done)
                cause = f"{_named(bad)} could not be decoded{rest}{other}"
            elif done == len(frames) and (needed > done or assembly.size is None):
                cause = f"it ends after {done} frames, before the file does"
            raise InputError(f"{job.config['source']} is damaged, so nothing was written: {cause}")
    job.report({**result, "exact": True, "bytes": assembly.size})
    print(f"wrote {target}: {assembly.size} bytes from {needed} frames, and the checksum matches")


def _named(frames: list[int]) -> str:
    """Such as "frame(s) 2, 7-9 (counted from 0)"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(frames), lambda p: p[1] - p[0])]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    more = ", and more in result.json" * (len(texts) > _MOST_RANGES)
    return f"frame(s) {', '.join(texts[:_MOST_RANGES])}{more} (counted from 0)"
