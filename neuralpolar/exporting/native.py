"""A decoder and its encoder as a library for C, with its header."""

import pickle
import platform
import re
import shutil
import subprocess
import tempfile
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from neuralpolar.backends.kernels.native import processes
from neuralpolar.checks import InputError
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.exporting.assembling import assembled, check_native
from neuralpolar.formats.code_file import digest

_HEADER = """\
/* A polar encoder and decoder, written by neuralpolar.
 * The code has the digest {digest}, and the list keeps {paths}.
 *
 * Frames lie one after the other, and one byte holds a bit. The functions return 0 for success, 1
 * for a null pointer or a negative count, and 2 for a message with a byte that is neither 0 nor 1.
 */
#ifndef {NAME}_H
#define {NAME}_H

#include <stddef.h>
#include <stdint.h>

#define {NAME}_K {k} /* message bits in a frame */
#define {NAME}_LENGTH {length} /* sent bits in a frame */
#define {NAME}_INPUTS {inputs} /* numbers of y in a frame, in the shape {shape} */

#ifdef __cplusplus
extern "C" {{
#endif

/* Any memory of this size will do, as it is. Each thread needs its own. */
size_t {name}_workspace_bytes(void);

int {name}_encode(const uint8_t *message, size_t frames, uint8_t *bits, void *workspace);

/* passed gets 0 for a frame that is known to be wrong, and otherwise 1. It may be NULL.
 * A frame with NaN, or with a value that the channel cannot give, gets zeros and does not pass. */
int {name}_decode(const float *y, size_t frames, uint8_t *message, uint8_t *passed, void *workspace);

/* The same for a y in which 1 stands for {unit:g}. */
int {name}_decode_int8(const int8_t *y, size_t frames, uint8_t *message, uint8_t *passed,
    void *workspace);

#ifdef __cplusplus
}}
#endif

#endif
"""  # noqa: E501


class NativeLibrary:
    """It starts to compile when it is made, so that the caller can meanwhile prepare the check.

    Args:
        shape: That of one frame's y, in floats.

    Attributes:
        name: What its functions' names start with: the file's, as far as C allows.
    """

    def __init__(self, decoder: Decoder, file: Path, shape: tuple[int, ...], cpu: object) -> None:
        check_native(decoder)
        self.linker = None if file.suffix == ".o" else shutil.which("cc")
        if not self.linker and file.suffix != ".o":
            raise InputError(f"{file.name} needs the C compiler cc to link it; export a .o file")
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        self.cpu = ("x86-64-v3" if is_x86 else "generic") if cpu is None else cpu
        if not (isinstance(self.cpu, str) and re.fullmatch(r"[a-z0-9][a-z0-9_.-]*", self.cpu)):
            raise InputError(f"cpu={cpu!r} is no name of a processor, such as native or x86-64-v4")
        name = re.sub(r"\W", "_", file.stem, flags=re.ASCII)
        self.name, code = name if name[0].isalpha() else f"rx_{name}", decoder.code
        self.library = assembled(decoder, self.name, shape)
        self.header = _HEADER.format(
            **{"name": self.name, "NAME": self.name.upper(), "digest": digest(code)},
            **{"k": code.k, "length": code.length, "inputs": np.prod(shape), "shape": list(shape)},
            paths=f"{decoder.list_size} path{'s' * (decoder.list_size > 1)}",
            unit=self.library.int8_unit,
        )
        self._code = self._built(self.cpu)

    def results(self, messages: np.ndarray, y: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
        """If the host lacks an instruction of its processor, a build for the host stands in."""
        arguments = self.name, messages, self.library.decoding.frame.length, y
        results = processes.apart(processes.results_of, self._code.result(), *arguments)
        return results or processes.apart(
            processes.results_of, self._built("native").result(), *arguments
        )

    def content(self) -> bytes:
        if not self.linker:
            return self._code.result()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "rx.o").write_bytes(self._code.result())
            command = [self.linker, "-shared", "-o", "rx.so", "rx.o", "-lm"]
            linking = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if linking.returncode:
                raise InputError(f"cc cannot link the library: {linking.stderr.strip()}")
            return Path(folder, "rx.so").read_bytes()

    def _built(self, cpu: object) -> Future[bytes]:
        library = pickle.dumps(self.library)
        return ThreadPoolExecutor(1).submit(processes.apart, processes.build, cpu, library)
