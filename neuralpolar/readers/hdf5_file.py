"""Reading HDF5, which includes MATLAB's version 7.3.

A damaged file can make the HDF5 library crash or loop for ever, so it runs in a process of its own.
"""

import json
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from threading import Timer

import numpy as np

from neuralpolar.checks import InputError
from neuralpolar.readers.arrays import MOST_INFLATION, Array

_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[3:]; from neuralpolar.readers.hdf5_worker import serve; "
    "serve(sys.argv[1], int(sys.argv[2]))"
)
# An answer may take this many seconds, and one more for each of this many bytes in the file.
PATIENCE, _BYTES_IN_A_SECOND = 30.0, 2**20


def hdf5_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    size, pipe = file.stat().st_size, subprocess.PIPE
    places = [str(Path(__file__).parents[2]), *filter(None, map(str, sys.path))]
    command = [sys.executable, "-c", _PROGRAM, str(file), str(MOST_INFLATION * size), *places]
    worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    stack.callback(_end, worker)

    def answer() -> bytes:
        assert worker.stdout
        (timer := Timer(PATIENCE + size / _BYTES_IN_A_SECOND, worker.kill)).start()
        try:
            length, error = json.loads(worker.stdout.readline() or "[1, null]")
            content = worker.stdout.read(length)
        finally:
            timer.cancel()
        if error or len(content) < length:
            raise InputError(error or "it is truncated or damaged: the HDF5 library fails on it")
        return content

    def read(name: str, shape: list[int], dtype: str, start: int, stop: int) -> np.ndarray:
        assert worker.stdin
        worker.stdin.write(json.dumps([name, int(start), int(stop)]).encode() + b"\n")
        worker.stdin.flush()
        return np.frombuffer(answer(), dtype).reshape(stop - start, *shape[1:])

    return {
        name: Array(tuple(shape), np.dtype(dtype), partial(read, name, shape, dtype))
        for name, (shape, dtype) in json.loads(answer()).items()
    }


def _end(worker: "subprocess.Popen[bytes]") -> None:
    worker.kill()
    with suppress(OSError), worker:  # it closes the pipes, and waits
        pass
