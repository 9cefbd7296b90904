"""How the code under a call is to run, for the few choices that no argument can carry.

A model's `embed` has a fixed signature and is often the user's own, so a caller cannot pass these
through it. They hold for a `with` block and for one thread, as PyTorch's own grad mode does.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor


class Mode(NamedTuple):
    """The defaults are those of a call from the user's program.

    Attributes:
        kernels: Whether any compiled kernel may run.
        model_kernels: Whether a model's own parts take kernels, which call no hooks and give no
            second derivative.
        checks: False if the caller made the bits itself, and checks a GPU's other values later.
        threads: The CPU threads that there were before training gave each operation one.
        constants: The device's copies of host tensors, since a CUDA graph can hold no copy.
        window_kernel: A back end's replacement for `EmbeddingNetwork.of_windows`.
        subgraph_caller: Makes each call of a `repeated` function while a decoder is exported.
    """

    kernels: bool = True
    model_kernels: bool = False
    checks: bool = True
    threads: int | None = None
    constants: dict[Hashable, Tensor] | None = None
    window_kernel: Callable[..., Tensor] | None = None
    subgraph_caller: Callable[..., object] | None = None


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
