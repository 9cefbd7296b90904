"""What the tensor path does differently while PyTorch records it as a graph."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

from neuralpolar.modes import current_mode

_Function = TypeVar("_Function", bound=Callable[..., Any])


def is_traced() -> bool:
    """Whether a graph is being recorded. Its tensors then have no values, and any batch size.

    So traced code takes ``y.shape[0]``, which may be a symbol, and not ``len(y)``.
    """
    return torch.compiler.is_compiling()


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
