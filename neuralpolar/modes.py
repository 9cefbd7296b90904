"""How the code under a call is to run: with or without kernels and checks, or traced as a graph.

A model's `embed` has a fixed signature and is often the user's own, so a caller cannot pass these
choices through it. They hold for a `with` block and one thread, as PyTorch's own grad mode does.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Mode(NamedTuple):
    """The defaults are those of a call from the user's program.

    Attributes:
        kernels: Whether any compiled kernel may run.
        cuda_kernels: Whether those for a GPU may. Without them a seed gives other frames.
        model_kernels: Whether a model's own parts take kernels, which call no hooks and give no
            second derivative.
        checks: False if the caller made the bits itself, and checks a GPU's other values later.
        threads: The CPU threads that there were before training gave each operation one.
        constants: The device's copies of host tensors, since a CUDA graph can hold no copy.
        window_kernel: A back end's replacement for `EmbeddingNetwork.of_windows`.
        subgraph_caller: Makes each call of a `repeated` function while a decoder is exported.
        recorder: Makes each call of a `fused` function while a native library is recorded.
    """

    kernels: bool = True
    cuda_kernels: bool = True
    model_kernels: bool = False
    checks: bool = True
    threads: int | None = None
    constants: dict[Hashable, Tensor] | None = None
    window_kernel: Callable[..., Tensor] | None = None
    subgraph_caller: Callable[..., object] | None = None
    recorder: Callable[..., object] | None = None


_MODE = ContextVar("mode", default=Mode())  # noqa: B039
current_mode = _MODE.get


@contextmanager
def in_mode(**changes: Any) -> Iterator[None]:
    """Change some fields of the current `Mode`, for a block or a decorated function."""
    token = _MODE.set(current_mode()._replace(**changes))
    try:
        yield
    finally:
        _MODE.reset(token)


def kernels_allowed(are_allowed: bool) -> AbstractContextManager[None]:
    """With False, everything keeps to tensor operations. True never overrules an outer False."""
    return nullcontext() if are_allowed else in_mode(kernels=False)


def is_traced() -> bool:
    """Whether a graph is being recorded. Its tensors then have no values, and any batch size.

    So traced code takes ``y.shape[0]``, which may be a symbol, and not ``len(y)``.
    """
    return torch.compiler.is_compiling() or current_mode().recorder is not None


def is_exported() -> bool:
    """Unlike `torch.compile`, `torch.export` runs the Python code."""
    return is_traced() and not torch.compiler.is_dynamo_compiling()


def untraced(make: _Function) -> _Function:
    """For a function whose results are kept: they are real tensors, even within `torch.export`."""

    @wraps(make)
    def constant(*args: Any) -> Any:
        if not is_exported():
            return make(*args)
        with torch.utils._python_dispatch._disable_current_modes():  # it has no public form
            return make(*args)

    return cast(_Function, constant)


def repeated(free_axes: int = 0) -> Callable[[_Function], _Function]:
    """Mark a function that a decoder calls many times, so that `export` traces it only once.

    It must change nothing, and return a tuple of tensors or None. Its other arguments are hashable.
    One trace serves all sizes of the batch, and of each tensor's first `free_axes` axes.
    """

    def marked(function: _Function) -> _Function:
        @wraps(function)
        def called(*args: Any) -> Any:
            caller = current_mode().subgraph_caller if is_exported() else None
            return caller(function, free_axes, args) if caller else function(*args)

        return cast(_Function, called)

    return marked


def fused(function: _Function) -> _Function:
    """Mark a function for which a native library has a kernel, in place of its operations."""

    @wraps(function)
    def called(*args: Any) -> Any:
        recorder = current_mode().recorder if is_exported() else None
        return recorder(called, *args) if recorder else function(*args)

    return cast(_Function, called)
