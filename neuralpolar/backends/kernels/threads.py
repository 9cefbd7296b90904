"""Running a kernel on several threads.

PyTorch's OpenMP threads spin for milliseconds after each operation, and would take a third of the
speed from threads started beside them. So where they can be reached, they run the kernels too.
"""

import ctypes
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_WORKER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _openmp_team() -> Any:
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (_WORKER, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


def in_threads(task: Callable[[int, int, int], Any], total: int, unit: int) -> list[Any]:
    """Call ``task(share, start, stop)`` on even shares of `total` items, each of whole units.

    There are at most ``torch.get_num_threads()`` shares.
    """
    units = -(-total // unit)
    count = min(torch.get_num_threads(), units)
    if count <= 1:
        return [task(0, 0, total)]
    edges = [min(total, units * share // count * unit) for share in range(count + 1)]
    waiting: deque[int | None] = deque([*range(count), *[None] * count])
    results, errors = [None] * count, []

    def work(_: Any) -> None:
        try:  # OpenMP may start fewer threads than it is asked for, so each takes what is left
            while (share := waiting.popleft()) is not None:
                results[share] = task(share, edges[share], edges[share + 1])
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    if team := _openmp_team():
        team(_WORKER(work), None, count, 0)
    else:
        with ThreadPoolExecutor(count) as pool:
            pool.map(work, range(count))
    if errors:
        raise errors[0]
    return results
