"""Compiling and caching."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from neuralpolar.backends.kernels.cache import CachedKernel, RoutineCompiler
from neuralpolar.backends.program import ops
from neuralpolar.checks import Config

_OPTIONS: Config = {"nogil": True, "error_model": "numpy"}
_INTERNAL: Any = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INTERNAL["pipeline_class"] = RoutineCompiler
_FILES = [*sorted(Path(__file__).parent.rglob("*.py")), Path(ops.__file__)]
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in _FILES)).hexdigest()[:12]


def routine(function: Callable) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(**_INTERNAL)(function)


def inline(function: Callable) -> Any:
    return numba.njit(**_INTERNAL, forceinline=True)(function)


def by_type(kinds: tuple[type, ...], *versions: Callable) -> Any:
    """A routine that picks, when compiled, the version for the named tuple that it gets first."""

    def generic(*arguments: Any) -> None:
        raise TypeError("only kernels can call this")

    @overload(generic, jit_options=_INTERNAL, strict=False)
    def _(*arguments: Any) -> Any:
        return versions[kinds.index(arguments[0].instance_class)]

    return generic


def kernel(function: Callable) -> Any:
    """Compile an entry point on first use, and cache it on disk if any place is writable."""
    # The name covers every source file, so no version of one serves another.
    function.__qualname__ += f"_{_SOURCES}"
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled = CachedKernel(function, targetoptions={**_OPTIONS, "nopython": True})
    with suppress(RuntimeError):
        compiled.enable_caching()
    return compiled
