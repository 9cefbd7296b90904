"""Reading MATLAB and HDF5 files, in a process of their own.

One damaged byte can make SciPy's reader or the HDF5 library crash or loop for ever.
"""

import json
import struct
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
    "import json, sys; sys.path[:] = sys.argv[2:]; from neuralpolar.readers.worker import serve; "
    "serve(*json.loads(sys.argv[1]))"
)
# An answer may take this many seconds, and one more for each of this many bytes in the file.
PATIENCE, _BYTES_IN_A_SECOND = 30.0, 2**20


def is_matlab_5(head: bytes) -> bool:
    return head[126:128] in (b"IM", b"MI") and 0 in head[124:126]


def is_matlab_4(head: bytes) -> bool:
    """Version 4 has no mark, but hardly anything else starts with a variable's header and name."""
    for machine, order in enumerate("<>") if len(head) >= 22 else ():
        kind, _, _, is_complex, size = struct.unpack_from(f"{order}5I", head)
        kind, name = kind - 1000 * machine, head[20 : 20 + min(size, 65)].decode("latin-1")
        is_named = len(name) == size and name[-1:] == "\0" and name[:-1].isidentifier()
        if 0 <= kind < 60 and kind % 10 < 3 and is_complex < 2 and is_named:
            return True
    return False


def isolated_variables(file: Path, stack: ExitStack, is_hdf5: bool) -> dict[str, Array]:
    """The variables of a file, whose rows a worker reads for as long as `stack` is open."""
    size, pipe = file.stat().st_size, subprocess.PIPE
    places = [str(Path(__file__).parents[2]), *filter(None, map(str, sys.path))]
    arguments = json.dumps([str(file), MOST_INFLATION * size, is_hdf5])
    command = [sys.executable, "-c", _PROGRAM, arguments, *places]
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
            raise InputError(error or "it is truncated or damaged: the library fails on it")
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
