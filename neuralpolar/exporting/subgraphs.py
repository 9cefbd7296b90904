"""From a function of tensors to ONNX graphs, through PyTorch's exporter.

The exporter takes about 35 ms for each operation, and a list decoder has 100 for each bit. So a
call of a `repeated` function stays one node, and that function gets a subgraph of its own.
"""

import logging
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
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

    @classmethod
    def between(cls, small: Tensor, large: Any) -> "_Slot":
        """The slot of a result, from its values at two sizes of the batch."""
        axes = tuple(axis for axis in range(small.ndim) if small.shape[axis] != large.shape[axis])
        return cls(small.dtype, tuple(small.shape), axes)

    def sizes(self, symbols: Sequence[torch.SymInt]) -> list[int]:
        """The shape, with multiples of the symbols along the axes that grow with the batch."""
        return [_like(n, symbols) if i in self.batched else n for i, n in enumerate(self.shape)]

    def free(self, leading: int) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.shape)) if i < leading or i in self.batched)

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
        return [argument for argument in self.arguments if isinstance(argument, _Slot)]

    def __call__(self, tensors: Sequence[Tensor]) -> _Results:
        rest = iter(tensors)
        return self.function(*(next(rest) if isinstance(a, _Slot) else a for a in self.arguments))


class _SideBySide(nn.Module):
    """Several jobs, since each export has a fixed cost of a second.

    It holds no submodules, so that weights stay real tensors, and end up as constants.
    """

    def __init__(self, jobs: Sequence[_Job]) -> None:
        super().__init__()
        self.jobs = lambda: jobs

    def forward(self, inputs: list[list[Tensor]]) -> list[list[Tensor]]:
        by_job = (job(tensors) for job, tensors in zip(self.jobs(), inputs, strict=True))
        return [[result for result in results if result is not None] for results in by_job]


class _Calls:
    """A `Mode.subgraph_caller`, which leaves a node in the graph and notes what that stands for."""

    def __init__(self) -> None:
        self.numbers: dict[Hashable, int] = {}
        self.jobs: list[_Job] = []
        self._results: dict[Hashable, list[_Slot | None]] = {}

    def __call__(
        self, function: Callable[..., _Results], leading: int, arguments: tuple
    ) -> _Results:
        tensors = list(filter(torch.is_tensor, arguments))
        slots = tuple(_Slot.of(arg) if torch.is_tensor(arg) else arg for arg in arguments)
        kind = function, *(s.kind(leading) if isinstance(s, _Slot) else s for s in slots)
        job = _Job(function, leading, slots)
        pairs = zip(tensors, job.slots, strict=True)
        sizes = [tensor.shape[axis] for tensor, slot in pairs for axis in slot.batched]
        if kind not in self.numbers:
            self.numbers[kind] = len(self.jobs)
            self.jobs.append(job)
        if job not in self._results:
            self._results[job] = _tried(job)
        results = [slot for slot in self._results[job] if slot]
        shapes = [slot.sizes(sizes) for slot in results]
        call = partial(torch.onnx.ops.symbolic_multi_out, f"neuralpolar::{CALL}", version=1)
        dtypes = [slot.dtype for slot in results]
        made = iter(call(tensors, {"subgraph": self.numbers[kind]}, dtypes=dtypes, shapes=shapes))
        return tuple(next(made) if slot else None for slot in self._results[job])


def subgraphs(
    function: Callable[[Tensor], _Results], y: Tensor, advance: Callable[[int, int], None]
) -> list[onnx.GraphProto]:
    """The function's graph, for any ``len(y)``, and then those that `CALL` nodes name by number."""
    calls, graphs = _Calls(), list[onnx.GraphProto]()
    calls.jobs.append(_Job(function, 0, (_Slot(y.dtype, (5, *y.shape[1:]), (0,)),)))
    with in_mode(subgraph_caller=calls), torch.no_grad(), _quiet():
        while jobs := calls.jobs[len(graphs) :]:  # each may add more
            # The optimiser is slow on a long graph, and the first holds little but calls.
            graphs += _exported(jobs, optimises=bool(graphs))
            advance(len(graphs), len(calls.jobs))
    return graphs


def needed_for(outputs: Iterable[str], nodes: Sequence[onnx.NodeProto]) -> list[onnx.NodeProto]:
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        if not needed.isdisjoint(node.output):
            needed.update(node.input)
            kept.append(node)
    return kept[::-1]


def _exported(jobs: Sequence[_Job], optimises: bool) -> Iterator[onnx.GraphProto]:
    free = torch.export.Dim.DYNAMIC
    examples = [[slot.zeros(range(job.leading), _STRETCH) for slot in job.slots] for job in jobs]
    axes = [[dict.fromkeys(slot.free(job.leading), free) for slot in job.slots] for job in jobs]
    module = _SideBySide(jobs).eval()
    traced = torch.export.export(module, (examples,), dynamic_shapes=(axes,), strict=False)
    results = traced.call_spec.out_spec.unflatten(traced.graph_signature.user_outputs)
    program = torch.onnx.export(
        traced, opset_version=OPSET, dynamo=True, optimize=optimises, verbose=False
    )
    assert program is not None
    whole = program.model_proto.graph
    values = *whole.input, *whole.value_info
    types = {value.name: value.type.tensor_type.elem_type for value in values}
    for node in whole.node:  # ONNX Runtime would warn that it cannot fold these
        if node.op_type == "CastLike" and (kind := types.get(node.input[1])):
            node.CopyFrom(onnx.helper.make_node("Cast", node.input[:1], node.output, to=kind))
    inputs, outputs = iter(whole.input), iter(whole.output)
    for taken, made in zip(examples, results, strict=True):
        starts, ends = list(islice(inputs, len(taken))), list(islice(outputs, len(made)))
        nodes = needed_for((end.name for end in ends), whole.node)
        yield onnx.helper.make_graph(nodes, "", starts, ends, whole.initializer)


@untraced
def _tried(job: _Job) -> list[_Slot | None]:
    """The form of the results, from real calls with two sizes of the batch."""
    with in_mode(subgraph_caller=None):
        small, large = (job([slot.zeros(slot.batched, n) for slot in job.slots]) for n in (1, 2))
    return [None if a is None else _Slot.between(a, b) for a, b in zip(small, large, strict=True)]


def _example_size(size: Any) -> int:
    """A size's value in the example. ``int(size)`` would make the batch size a constant."""
    return size if isinstance(size, int) else size.node.hint


def _like(size: int, symbols: Sequence[Any]) -> Any:
    """The multiple of one of the symbols that has this size in the example."""
    factors = (symbol for symbol in symbols if size % _example_size(symbol) == 0)
    symbol = max(factors, key=_example_size)
    return symbol if (factor := size // _example_size(symbol)) == 1 else factor * symbol


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the exporter's notes on packages that we do not need, and its deprecations."""
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        log.setLevel(level)
