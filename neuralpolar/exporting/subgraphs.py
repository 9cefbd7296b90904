"""From a function of tensors to ONNX graphs, through PyTorch's exporter.

The exporter takes about 35 ms for each operation, and a list decoder has 100 for each bit. So a
call of a `repeated` function stays one node, and that function gets a subgraph of its own.
"""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from neuralpolar.modes import in_mode, untraced

CALL, OPSET = "Call", 18
# The exporter takes sizes 0 and 1 for constants, also where they arise by halving.
_STRETCH = 3
_Results = tuple[Tensor | None, ...]


@dataclass(frozen=True)
class _Slot:
    """The place of a tensor among a function's arguments, and the axes that grow with the batch."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    batched: tuple[int, ...]

    @classmethod
    def of(cls, values: Tensor) -> "_Slot":
        axes = tuple(axis for axis, size in enumerate(values.shape) if not isinstance(size, int))
        return cls(values.dtype, tuple(map(_example_size, values.shape)), axes)

    def free(self, leading: int) -> tuple[int, ...]:
        return tuple(own for own in range(len(self.shape)) if own < leading or own in self.batched)

    def zeros(self, axes: Sequence[int] = (), factor: int = 1) -> Tensor:
        shape = [size * factor if axis in axes else size for axis, size in enumerate(self.shape)]
        return torch.zeros(shape, dtype=self.dtype)

    def kind(self, leading: int) -> tuple[Any, ...]:
        """What must be the same in all calls that share a subgraph."""
        free = self.free(leading)
        return self.dtype, *(None if axis in free else size for axis, size in enumerate(self.shape))


@dataclass(frozen=True)
class _Job:
    """A function to trace, with the `free_axes` of `repeated`."""

    function: Callable[..., _Results]
    leading: int
    arguments: tuple[Any, ...]

    @property
    def slots(self) -> list[_Slot]:
        return [own for own in self.arguments if isinstance(own, _Slot)]

    def __call__(self, tensors: Sequence[Tensor]) -> _Results:
        rest = iter(tensors)
        return self.function(
            *(next(rest) if isinstance(own, _Slot) else own for own in self.arguments)
        )


class _SideBySide(nn.Module):
    """Several jobs, since each export has a fixed cost of a second.

    It holds no submodules, so that weights stay real tensors, and end up as constants.
    """

    def __init__(self, jobs: Sequence[_Job]) -> None:
        super().__init__()
        self.jobs = lambda: jobs

    def forward(self, inputs: list[list[Tensor]]) -> list[list[Tensor]]:
        found = (job(tensors) for job, tensors in zip(self.jobs(), inputs, strict=True))
        return [[own for own in results if own is not None] for results in found]


class _Calls:
    """A `Mode.subgraph_caller`, which leaves a node in the graph and notes what that stands for."""

    def __init__(self) -> None:
        self.numbers: dict[Any, int] = {}
        self.jobs: list[_Job] = []
        self._results: dict[Any, list[_Slot | None]] = {}

    def __call__(self, function: Callable[..., _Results], leading: int, given: Any) -> _Results:
        tensors = [own for own in given if isinstance(own, Tensor)]
        sizes = [size for own in tensors for size in own.shape if not isinstance(size, int)]
        slots = tuple(_Slot.of(own) if isinstance(own, Tensor) else own for own in given)
        kind = function, *(own.kind(leading) if isinstance(own, _Slot) else own for own in slots)
        job = _Job(function, leading, slots)
        if kind not in self.numbers:
            self.numbers[kind] = len(self.jobs)
            self.jobs.append(job)
        if job not in self._results:
            self._results[job] = _tried(job)
        results = [own for own in self._results[job] if own]
        shapes = [
            [
                _like(size, sizes) if axis in own.batched else size
                for axis, size in enumerate(own.shape)
            ]
            for own in results
        ]
        made = iter(
            torch.onnx.ops.symbolic_multi_out(
                f"neuralpolar::{CALL}",
                tensors,
                {"subgraph": self.numbers[kind]},
                dtypes=[own.dtype for own in results],
                shapes=shapes,
                version=1,
            )
        )
        return tuple(next(made) if own else None for own in self._results[job])


def subgraphs(
    function: Callable[[Tensor], _Results], y: Tensor, advance: Callable[[int, int], None]
) -> list[onnx.GraphProto]:
    """That of the function, for any ``len(y)``, and then those that `CALL` nodes name by number."""
    calls, found = _Calls(), list[onnx.GraphProto]()
    calls.jobs.append(_Job(function, 0, (_Slot(y.dtype, (5, *y.shape[1:]), (0,)),)))
    with in_mode(subgraph_caller=calls), torch.no_grad(), _quiet():
        while jobs := calls.jobs[len(found) :]:  # each may add more
            # The optimiser is slow on a long graph, and the first holds little but calls.
            found += _exported(jobs, optimises=bool(found))
            advance(len(found), len(calls.jobs))
    return found


def needed_for(outputs: Iterable[str], nodes: Sequence[onnx.NodeProto]) -> list[onnx.NodeProto]:
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        if not needed.isdisjoint(node.output):
            needed.update(node.input)
            kept.append(node)
    return kept[::-1]


def _exported(jobs: Sequence[_Job], optimises: bool) -> Iterator[onnx.GraphProto]:
    free = torch.export.Dim.DYNAMIC
    examples = [[own.zeros(range(job.leading), _STRETCH) for own in job.slots] for job in jobs]
    axes = [[dict.fromkeys(own.free(job.leading), free) for own in job.slots] for job in jobs]
    traced = torch.export.export(
        _SideBySide(jobs).eval(), (examples,), dynamic_shapes=(axes,), strict=False
    )
    results = traced.call_spec.out_spec.unflatten(traced.graph_signature.user_outputs)
    program = torch.onnx.export(
        traced, opset_version=OPSET, dynamo=True, optimize=optimises, verbose=False
    )
    assert program is not None
    whole = program.model_proto.graph
    types = {own.name: own.type.tensor_type.elem_type for own in (*whole.input, *whole.value_info)}
    for node in whole.node:  # ONNX Runtime would warn that it cannot fold these
        if node.op_type == "CastLike" and (kind := types.get(node.input[1])):
            node.CopyFrom(onnx.helper.make_node("Cast", node.input[:1], node.output, to=kind))
    inputs, outputs = iter(whole.input), iter(whole.output)
    for taken, given in zip(examples, results, strict=True):
        starts, ends = list(islice(inputs, len(taken))), list(islice(outputs, len(given)))
        nodes = needed_for((own.name for own in ends), whole.node)
        yield onnx.helper.make_graph(nodes, "", starts, ends, whole.initializer)


@untraced
def _tried(job: _Job) -> list[_Slot | None]:
    """The form of the results, from real calls with two sizes of the batch."""
    with in_mode(subgraph_caller=None):
        small, large = (job([own.zeros(own.batched, size) for own in job.slots]) for size in (1, 2))
    return [
        None
        if one is None or other is None
        else _Slot(
            one.dtype,
            tuple(one.shape),
            tuple(axis for axis in range(one.ndim) if one.shape[axis] != other.shape[axis]),
        )
        for one, other in zip(small, large, strict=True)
    ]


def _example_size(size: Any) -> int:
    """``int(size)`` would make the batch size a constant."""
    return size if isinstance(size, int) else size.node.hint


def _like(size: int, symbols: Sequence[Any]) -> Any:
    """The multiple of one of the symbols that has this size in the example."""
    symbol = max((own for own in symbols if size % _example_size(own) == 0), key=_example_size)
    return symbol if (factor := size // _example_size(symbol)) == 1 else factor * symbol


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter tells of packages that we do not need, and of its own deprecations."""
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        log.setLevel(level)
