"""Compiling with Numba: no further than needed, and into a cache that any number of jobs share.

Numba's own cache numbers a function's versions through a shared index, so two jobs can give one
number to different code. Here each version has a file that is named after it, is written whole or
not at all, and carries a checksum. That needs no locks, which shared file systems often lack.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.extending import overload

from neuralpolar.backends.program import ops
from neuralpolar.checks import Config
from neuralpolar.files import read_checked, write_checked

_OPTIONS: Config = {"nogil": True, "error_model": "numpy"}
_FILES = [*sorted(Path(__file__).parent.rglob("*.py")), Path(ops.__file__)]
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in _FILES)).hexdigest()[:12]


class Entries:
    """The versions of one function. A damaged one counts as missing, and so is built again."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name

    def load(self, key: object) -> Any:
        content = read_checked(self._path(key))
        return pickle.loads(content) if content else None

    def save(self, key: object, compiled: object) -> None:
        content, path = dumps(compiled), self._path(key)
        with suppress(OSError):  # a full disk costs only the time to compile again
            write_checked(path, content)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        """The key holds the argument types and the processor."""
        version = hashlib.sha256(repr((key, numba.__version__)).encode()).hexdigest()[:24]
        return self.folder / f"{self.name}.{version}.kernel"


class _Cache(FunctionCache):
    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._cache_file = Entries(Path(self.cache_path), self._impl.filename_base)


class CachedKernel(CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = _Cache(self.py_func)


class _ForLinking(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba then writes to the routine's environment pointer, so that much must exist."""
        whole = self._final_module
        pointers = (str(item) for item in whole.global_variables if "NumbaEnv" in item.name)
        self._final_module = binding.parse_assembly("\n".join(pointers))
        self._final_module.data_layout = whole.data_layout
        super()._finalize_final_module()
        self._final_module = whole


class RoutineCompiler(Compiler):
    """Compiles a routine no further than its callers need.

    Numba optimises each function with all that it calls. In a deep chain of routines the innermost
    would be compiled a dozen times, and only the kernel's copy ever runs.
    """

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        super().__init__(typing, target, _ForLinking(target.codegen(), "routine"), *others)


_INTERNAL: Any = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INTERNAL["pipeline_class"] = RoutineCompiler


def routine(function: Callable, **options: Any) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(**_INTERNAL, **options)(function)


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
