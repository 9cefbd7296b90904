"""What differs between devices: their names, their memory, their precision, threads and clocks."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from neuralpolar.checks import InputError
from neuralpolar.modes import current_mode

_Result = TypeVar("_Result")
_Item = TypeVar("_Item")
CPU = torch.device("cpu")
DeviceLike = str | torch.device
# For a device that does not tell.
_ASSUMED_BYTES = 2**32
_SHARE_OF_MEMORY, _MOST_WORKING_BYTES = 0.4, 2**34
_BITS_IN_A_DRAW, _MOST_BITS_IN_A_BATCH = 2**21, 2**29
# A bit's samples take at most half of this, which leaves the rest to the decoder.
_BYTES_FOR_A_BIT = 32
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


class FrameTooLargeError(InputError):
    """Even one frame does not fit in the device's memory."""


def default_device() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


def as_device(name: DeviceLike) -> torch.device:
    """The device with this name: "auto", the CPU, or any accelerator that PyTorch has found."""
    if (name := default_device() if name == "auto" else str(name)) == "cpu":
        return CPU
    kind, _, index = name.partition(":")
    module = getattr(torch, kind, None) if kind != "cpu" else None
    is_known = hasattr(module, "device_count") and kind != "accelerator"
    if not is_known or not (name == kind or index.isdecimal()):
        raise InputError(f"device={name!r} is unknown; use auto, cpu, cuda, cuda:N or mps")
    if int(index or 0) >= (count := device_count(torch.device(kind))):
        some = f"{count or 'no'} {kind.upper()} GPU(s)"
        raise InputError(f"device={name}, but PyTorch finds {some}; use device=cpu")
    return torch.device(name)


def device_count(device: torch.device) -> int:
    return _module(device).device_count()


def _module(device: torch.device) -> Any:
    return getattr(torch, device.type, None)


def widest(device: torch.device) -> torch.dtype:
    """The widest float type of a device: float64, unless it lacks that, as Apple's do."""
    try:
        return torch.float64 if device == CPU else torch.empty(0, device=device).double().dtype
    except TypeError:
        return torch.float32


def precision(wide: bool, like: Tensor) -> torch.dtype:
    return widest(like.device) if wide else torch.float32


def with_doubles(device: torch.device) -> torch.device:
    """Where to do work that needs float64: on the device if it can, and otherwise on the host."""
    return device if widest(device) == torch.float64 else CPU


def moved(values: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy values to a device, in a precision that it has. The host does not wait for that."""
    dtype = dtype or values.dtype
    if dtype in _NARROWER and widest(device) != torch.float64:
        dtype = _NARROWER[dtype]
    if not values.is_cpu:
        return values.to(device).to(dtype)
    is_constant = device.type != "cpu" and not values.requires_grad
    if is_constant and (kept := current_mode().constants) is not None:
        key = values.contiguous().numpy().tobytes(), values.shape, values.dtype, device, dtype
        if key not in kept:
            kept[key] = values.to(dtype).to(device)
        return kept[key]
    # Metal may read the source after the call has returned.
    return values.to(dtype).to(device, non_blocking=device.type != "mps")


def free_bytes(device: torch.device) -> int:
    """What a GPU can still give, with what PyTorch holds there for later use."""
    module = _module(device)
    if device.type == "cuda" and module.is_current_stream_capturing():  # a graph forbids asking
        return _ASSUMED_BYTES
    if hasattr(module, "mem_get_info"):
        spare = module.memory_reserved(device) - module.memory_allocated(device)
        return module.mem_get_info(device)[0] + spare
    if hasattr(module, "recommended_max_memory"):  # the host shares it, so leave it half
        return max(0, module.recommended_max_memory() // 2 - module.current_allocated_memory())
    return _ASSUMED_BYTES


def working_bytes(device: torch.device) -> int:
    """What one job may take of a GPU. More would gain little, and the card may be shared."""
    return min(int(_SHARE_OF_MEMORY * free_bytes(device)), _MOST_WORKING_BYTES)


def frames_in_a_draw(n: int) -> int:
    """The frames that a GPU draws at once. It is fixed, as its random numbers depend on it."""
    return max(1, _BITS_IN_A_DRAW // n)


def frames_in_a_batch(n: int, device: torch.device) -> int:
    """The frames whose samples a GPU holds at once: a draw, doubled as often as fits."""
    bits = min(_MOST_BITS_IN_A_BATCH, working_bytes(device) // _BYTES_FOR_A_BIT)
    draw = frames_in_a_draw(n)
    return draw << max(0, (bits // (n * draw)).bit_length() - 1)


def is_out_of_memory(error: BaseException) -> bool:
    is_told = "out of memory" in str(error).lower().replace("_", " ")
    kind = RuntimeError if is_told else torch.OutOfMemoryError
    return isinstance(error, kind | FrameTooLargeError)


class Batches:
    """A batch size, which is halved for good whenever the device runs out of memory."""

    def __init__(self, size: int) -> None:
        self.size = size

    def first(self, count: int, job: Callable[[int], _Result]) -> tuple[int, _Result]:
        """Call `job` with as many of `count` frames as fit. Return that number and its result."""
        while True:
            count = min(count, self.size)
            try:
                return count, job(count)
            except (RuntimeError, FrameTooLargeError) as error:
                if not is_out_of_memory(error):
                    raise
            # Outside the handler, whose traceback holds on to the failed try's tensors.
            if count <= 1:
                raise FrameTooLargeError(
                    "the device is out of memory for a single frame; use a smaller model, list or "
                    "block length, or device=cpu"
                )
            self.size = count // 2

    def map(self, total: int, job: Callable[[slice], _Result]) -> Iterator[_Result]:
        """The results of `job` for slices that cover `total` frames in order."""
        done = 0

        def from_here(count: int) -> _Result:
            return job(slice(done, done + count))

        while done < total:
            count, result = self.first(total - done, from_here)
            yield result
            done += count

    def run(self, total: int, job: Callable[[slice], None]) -> None:
        deque(self.map(total, job), maxlen=0)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    if (before := torch.get_num_threads()) != count:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if before != count:
            torch.set_num_threads(before)


def side_by_side(
    job: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> list[_Result]:
    """Run `job` on each item with one CPU thread, so that no thread waits until the end."""
    with using_threads(1), ThreadPoolExecutor(min(threads, len(items))) as pool:
        return list(pool.map(job, items))


def now(device: torch.device) -> float:
    """The time in seconds, once the device has finished its work."""
    if device.type == "mps":
        torch.mps.synchronize()
    elif device.type not in ("cpu", "meta"):
        _module(device).synchronize(device)
    return time.perf_counter()


class Stopwatch:
    """Times the work that is queued within it. Read `seconds` once the host has waited for that."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._marks = device, list[Any]()
        self._has_events = device != CPU and hasattr(_module(device), "current_stream")

    def _mark(self, *_: object) -> None:
        if self._has_events:
            self._marks.append((module := _module(self.device)).Event(enable_timing=True))
            self._marks[-1].record(module.current_stream(self.device))
        else:
            self._marks.append(now(self.device))

    __enter__ = __exit__ = _mark

    @property
    def seconds(self) -> float:
        start, stop = self._marks
        return start.elapsed_time(stop) / 1e3 if self._has_events else stop - start
