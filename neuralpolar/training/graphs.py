"""Replaying a function from a CUDA graph, in place of its hundreds of small launches."""

import gc
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from neuralpolar.checks import first_line
from neuralpolar.modes import in_mode

Job = Callable[[], Sequence[Tensor]]
# The first calls fill the caches of PyTorch and of the function. The last one is watched.
_PLAIN_CALLS = 3


def _cuda_graph(job: Job, device: torch.device) -> tuple[Callable[[], None], Sequence[Tensor]]:
    """What replays the job, and the tensors that then hold its results. The job does not run."""
    gc.collect()  # freeing an older graph during the capture would spoil it
    graph, before = torch.cuda.CUDAGraph(), torch.cuda.current_stream(device)
    # Other threads, such as NCCL's, may go on using CUDA. A failure must not change the stream.
    stream = torch.cuda.Stream(device)
    capture = torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local")
    generator = torch.cuda.default_generators[device.index or 0]
    state = generator.clone_state()
    try:
        with torch.cuda.device(device), torch.cuda.stream(before), capture:
            return graph.replay, job()
    except RuntimeError:  # the generator would stay in the capture, and fail at its next draw
        generator.graphsafe_set_state(state)
        raise


@contextmanager
def _refusing_waits(device: torch.device) -> Iterator[None]:
    """Within it, CUDA raises if an operation makes the host wait, which its name may not show."""
    before = device.type == "cuda" and torch.cuda.get_sync_debug_mode()
    try:
        if device.type == "cuda":
            warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
            torch.cuda.set_sync_debug_mode("error")
        yield
    finally:
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode(before)


# For each kind of device that has graphs.
CAPTURES = {"cuda": _cuda_graph}


class Replayed:
    """A function of tensors that does the same operations whenever their shapes are the same.

    On a device with graphs, its inputs are copied to static buffers, and its results are only
    valid until the next call. If it cannot be captured, it says so once and is called as it is.

    Args:
        weights: What else it reads. A graph knows them by their addresses, so it is captured anew
            if one moves, as cuDNN makes those of a recurrent network do.
    """

    def __init__(
        self, function: Callable[..., Sequence[Tensor]], name: str, weights: Sequence[Tensor] = ()
    ) -> None:
        self.function, self.name, self.weights = function, name, weights
        self.has_failed, self.calls = False, 0
        self.replay: Callable[[], None] | None = None
        self._signature: list[object] = []
        self._constants: dict[Hashable, Tensor] = {}

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        if self.has_failed or inputs[0].device.type not in CAPTURES:
            return self.function(*inputs)
        signature = [*(values.shape for values in inputs), *(w.data_ptr() for w in self.weights)]
        if signature != self._signature:
            self._signature, self.calls, self.replay = signature, 0, None
        self.calls += 1
        if self.replay is None:
            with in_mode(constants=self._constants):
                if self.calls <= _PLAIN_CALLS:
                    return self._rehearsed(inputs)
                self._capture(inputs)
        if self.replay is None:
            return self.function(*inputs)
        torch._foreach_copy_(self._inputs, inputs)
        self.replay()
        return self._results

    def _rehearsed(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        if self.calls < _PLAIN_CALLS:
            return self.function(*inputs)
        try:
            with _refusing_waits(inputs[0].device), _Watch() as watch:
                results = self.function(*inputs)
        except RuntimeError as error:
            if "synchronizing" not in str(error):
                raise
            watch.obstacle, results = first_line(error), self.function(*inputs)
        if watch.obstacle:
            self._give_up(watch.obstacle)
        return results

    def _capture(self, inputs: Sequence[Tensor]) -> None:
        self._inputs, device = [values.clone() for values in inputs], inputs[0].device
        try:
            captured = CAPTURES[device.type](lambda: self.function(*self._inputs), device)
        except RuntimeError as error:
            self._give_up(first_line(error))
        else:
            self.replay, self._results = captured

    def _give_up(self, reason: str) -> None:
        self.has_failed = True
        warnings.warn(
            f"{self.name} cannot be captured as a CUDA graph, and goes on without one: {reason}",
            stacklevel=2,
        )


class _Watch(TorchDispatchMode):
    """Finds what a graph cannot hold. CUDA would notice too late, or replay a stale copy."""

    obstacle = ""

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **kwargs or {})
        tensors, name = _tensors_in([args, result]), operation.overloadpacket.__name__
        if all(values.is_cpu for values in tensors):
            return result
        # A single number from the host is an argument of the launch, and is captured with it.
        is_copy = name in ("_to_copy", "copy_")
        crosses = any(tensor.is_cpu and (tensor.ndim or is_copy) for tensor in tensors)
        if name == "lift_fresh" or crosses:
            self.obstacle = self.obstacle or f"{name} copies between the host and the GPU"
        elif _needs_values(operation, args):
            self.obstacle = self.obstacle or f"{name} makes the host wait for a value"
        return result


def _needs_values(operation: Any, args: Sequence[Any]) -> bool:
    if (name := operation.overloadpacket.__name__) in ("index", "index_put", "index_put_"):
        is_copied = name != "index" and args[2].is_cpu  # as in t[index] = 0
        return is_copied or any(index.dtype == torch.bool for index in _tensors_in(args[1]))
    if "linalg" in name and not name.endswith(("_ex", "norm", "cross", "triangular")):
        return True  # it looks whether the factorisation has failed
    tags = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape
    return any(tag in operation.tags for tag in tags)


def _tensors_in(value: object) -> list[Tensor]:
    return list(filter(torch.is_tensor, tree_leaves(value)))
