"""Bits in bulk, one frame a row: the polar transform, and counting errors."""

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import kernel
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.memory import at, pointer, vectors, workspace
from neuralpolar.backends.kernels.vectors.rows import collect, spread, transform

_BITS_FOR_A_THREAD = 2**20


@kernel
def _recode_into(
    n: int, buffers: np.ndarray, sources: tuple, targets: tuple, start: int, stop: int
) -> None:
    bits = vectors(buffers)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for values, rows in sources:
            shared, columns = len(values) == 1, values.shape[1]
            frames = at(pointer(values), 0 if shared else first * columns)
            distinct = 1 if shared else count
            spread(frames, columns, distinct, len(rows), bits, pointer(rows), ONE, ONE)
        transform(bits, n, ONE)
        for values, rows in targets:
            collect(bits, pointer(rows), at(pointer(values), first * len(rows)), count, len(rows))


def recode(
    sources: list[tuple[np.ndarray, np.ndarray]], wanted: list[np.ndarray]
) -> list[np.ndarray]:
    """`codes.transform.transform_frames` for int8 arrays."""
    frames, n = len(sources[0][0]), sum(len(rows) for _, rows in sources)
    contiguous = tuple((np.ascontiguousarray(values), rows) for values, rows in sources)
    targets = tuple((np.empty((frames, len(rows)), np.int8), rows) for rows in wanted)

    def task(_: int, start: int, stop: int) -> None:
        _recode_into(n, workspace(n, np.int8), contiguous, targets, start, stop)

    in_threads(task, frames, LANES * max(1, _BITS_FOR_A_THREAD // (LANES * n)))
    return [values for values, _ in targets]


@kernel
def count_differences(decoded: np.ndarray, sent: np.ndarray) -> tuple[int, int]:
    frames = bits = 0
    for frame in range(len(sent)):
        wrong, row, other = np.int32(0), decoded[frame], sent[frame]
        for i in range(len(row)):
            wrong = np.int32(wrong + (row[i] ^ other[i]))
        frames, bits = frames + int(wrong > 0), bits + int(wrong)
    return frames, bits


def differences(decoded: np.ndarray, sent: np.ndarray) -> tuple[int, int]:
    """The rows and the bits in which they differ."""

    def task(_: int, start: int, stop: int) -> tuple[int, int]:
        return count_differences(decoded[start:stop], sent[start:stop])

    counts = in_threads(task, len(sent), max(1, _BITS_FOR_A_THREAD // sent.shape[1]))
    return sum(frames for frames, _ in counts), sum(bits for _, bits in counts)
