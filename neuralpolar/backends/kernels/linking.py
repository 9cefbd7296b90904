"""Compiling a routine no further than its callers need.

Numba optimises each function with all that it calls, and makes machine code of it. In a deep chain
of routines the innermost would be compiled a dozen times, and only the kernel's copy ever runs.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinking(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba then writes to the routine's environment pointer, so that much must exist."""
        whole = self._final_module
        pointers = (str(own) for own in whole.global_variables if "NumbaEnv" in own.name)
        self._final_module = binding.parse_assembly("\n".join(pointers))
        self._final_module.data_layout = whole.data_layout
        super()._finalize_final_module()
        self._final_module = whole


class RoutineCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        super().__init__(typing, target, _ForLinking(target.codegen(), "routine"), *others)
