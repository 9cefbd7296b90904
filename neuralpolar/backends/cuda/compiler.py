"""From the files in `source/` to machine code, through NVRTC and a cache on disk."""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module, resources
from pathlib import Path
from types import ModuleType
from typing import Any

from neuralpolar.backends.interface import UnsupportedError
from neuralpolar.checks import first_line
from neuralpolar.files import read_checked, write_checked

_INCLUDE = re.compile(r'^#include "(.+)"\n', re.MULTILINE)
# Nothing needs subnormal numbers, and the quick exponential is half as long without them.
_OPTIONS = ("--std=c++17", "--ftz=true")


@dataclass(frozen=True)
class Variant:
    """A kernel with its sizes filled in.

    Attributes:
        file: Its name in `source/`.
        entry: The name of its function.
        threads: Those of a block.
        constants: The value of each macro that the file leaves open.
    """

    file: str
    entry: str
    threads: int
    constants: dict[str, int | float | str]

    @cached_property
    def text(self) -> str:
        """All that is compiled."""
        lines = [f"#define {name} {_literal(value)}\n" for name, value in self.constants.items()]
        return "".join(lines) + _expanded(self.file)


def _literal(value: int | float | str) -> str:
    match value:
        case float():
            return f"({value!r}f)"
        case bool():
            return str(int(value))
    return str(value)


@cache
def _expanded(file: str) -> str:
    """With each file that it includes put in its place, once."""
    seen = set()

    def text_of(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (resources.files(__package__) / "source" / name).read_text("utf-8")
        return _INCLUDE.sub(lambda match: text_of(match[1]), text)

    return text_of(file)


def bindings(name: str) -> ModuleType:
    """A module of NVIDIA's `cuda-bindings`, which a CPU-only install does not have."""
    try:
        return import_module(f"cuda.bindings.{name}")
    except ImportError:
        raise UnsupportedError("the package cuda-bindings is not installed") from None


def called(function: Callable, *arguments: Any) -> Any:
    """Such a module's functions return a status, and then their results."""
    status, *results = function(*arguments)
    if status:
        raise RuntimeError(f"{function.__name__} failed with {status.name}")
    return results[0] if len(results) == 1 else results


def nvrtc_version() -> tuple[int, ...]:
    try:
        return tuple(called(bindings("nvrtc").nvrtcVersion))
    except (OSError, RuntimeError) as error:
        raise UnsupportedError(f"NVRTC does not load: {first_line(error)}") from None


def binary(variant: Variant, architecture: int) -> bytes:
    """The machine code for an architecture such as 90, from the cache if it is there."""
    options = (*_OPTIONS, f"--gpu-architecture=sm_{architecture}")
    key = hashlib.sha256(repr((variant.text, options, nvrtc_version())).encode()).hexdigest()[:32]
    folder = cache_folder()
    path = folder and folder / f"{variant.entry}.sm_{architecture}.{key}.kernel"
    if path and (content := read_checked(path)):
        return content
    content = _compiled(variant, options)
    if path:
        with suppress(OSError):  # a full disk costs only the time to compile again
            write_checked(path, content)
    return content


def cache_folder() -> Path | None:
    with suppress(RuntimeError):  # a container's user may have no home
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "neuralpolar")
    return None


def _compiled(variant: Variant, options: tuple[str, ...]) -> bytes:
    nvrtc = bindings("nvrtc")
    unit = called(nvrtc.nvrtcCreateProgram, variant.text.encode(), variant.file.encode(), 0, [], [])

    def fetched(size: Callable, content: Callable) -> bytes:
        called(content, unit, buffer := bytearray(called(size, unit)))
        return bytes(buffer)

    try:
        if nvrtc.nvrtcCompileProgram(unit, len(options), list(map(str.encode, options)))[0]:
            log = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
            text = log.decode(errors="replace").strip("\0\n") or "it gives no reason"
            lines = text.splitlines()
            cause = next((line for line in lines if "error" in line), lines[0])
            raise UnsupportedError(f"NVRTC cannot compile {variant.file}: {cause}")
        return fetched(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN)
    finally:
        nvrtc.nvrtcDestroyProgram(unit)
