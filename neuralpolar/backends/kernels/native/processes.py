"""Building and trying a library, each in a process of its own.

Numba takes its processor when it is imported, LLVM aborts on one that it does not know, and code
for a newer one than the host's ends with an illegal instruction.
"""

import ctypes
import gc
import os
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding

from neuralpolar.checks import InputError

_CHILD = """import sys
sys.path[:] = sys.argv[1:]  # not the current folder, unless the parent has it
import pickle
function, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(function(*arguments), sys.stdout.buffer)"""
_PROBE = """define void @probe(ptr %p) {
  %a = load <16 x i32>, ptr %p
  %b = mul <16 x i32> %a, %a
  store <16 x i32> %b, ptr %p
  ret void
}"""


def apart(function: Callable, *arguments: object) -> Any:
    """The result of a call in a new process, or None if the host lacks one of its instructions."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    child = subprocess.run(
        [sys.executable, "-c", _CHILD, *sys.path],
        input=pickle.dumps((function, arguments)),
        capture_output=True,
        env=settings,
    )
    complaint = child.stderr.decode(errors="replace").strip()
    if "not a recognized processor" in complaint or "subtarget that doesn't support" in complaint:
        raise InputError(
            f"cpu={arguments[0]} is no processor of this machine's architecture; use native, or a "
            "name that clang's -mcpu takes, such as x86-64-v4 or neoverse-n1"
        )
    if child.returncode not in (0, -signal.SIGILL):
        raise RuntimeError(f"building the library failed with {child.returncode}: {complaint}")
    return None if child.returncode else pickle.loads(child.stdout)


def _machine(cpu: str, features: str = "") -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, reloc="pic", codemodel="small")


def build(cpu: str, library: bytes) -> bytes:
    """The object code of a pickled `compiling.Library`."""
    if cpu == "native":
        cpu, features = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    else:  # LLVM does not list a processor's features, but its code shows the two that we ask for
        code = _machine(cpu).emit_assembly(binding.parse_assembly(_PROBE))
        features = "+avx2,+avx512f" if "zmm" in code else "+avx2" * ("vpmulld\t%ymm" in code)
    gc.disable()  # Numba makes millions of objects, and this process soon ends
    os.environ.update(NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=features)
    from neuralpolar.backends.kernels.native.compiling import object_code

    return object_code(pickle.loads(library), _machine(cpu, features))


def results_of(
    code: bytes, name: str, messages: np.ndarray, length: int, y: np.ndarray
) -> tuple[dict[str, np.ndarray], float]:
    """What the object code gives, for the last frame alone, and the seconds that decoding took."""
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(""))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()

    def call(function: str, *arguments: np.ndarray | int) -> int:
        words = [a if isinstance(a, int) else a.ctypes.data for a in arguments]
        prototype = ctypes.CFUNCTYPE(ctypes.c_size_t, *[ctypes.c_size_t] * len(words))
        return prototype(engine.get_function_address(f"{name}_{function}"))(*words)

    workspace, frames = np.full(call("workspace_bytes"), 255, np.uint8), len(y)
    bits, decoded = np.empty((frames, length), np.int8), np.empty_like(messages)
    call("encode", messages, frames, bits, workspace)
    passed, start = np.empty(frames, bool), time.perf_counter()
    for rows in slice(None, -1), slice(-1, None):
        call("decode", y[rows], len(y[rows]), decoded[rows], passed[rows], workspace)
    return {"bits": bits, "message": decoded, "passed": passed}, time.perf_counter() - start
