"""Exported libraries beside the Python decoders that they were made from."""

import ctypes
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from neuralpolar.backends.kernels import MOST_STEPS, STEPS_IN_A_LOGIT
from neuralpolar.benchmark.decoders import EBN0_DB, K, N
from neuralpolar.benchmark.timing import Bench, Job, Rows
from neuralpolar.channels import AWGN
from neuralpolar.codes.nr import RELIABILITY
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import using_threads
from neuralpolar.exporting.export import export
from neuralpolar.models import LLR

_CASES = {
    "SC, float32": ("minsum", 1),
    "SC, int8": ("minsum8", 1),
    "list 8, float32": ("minsum", 8),
}


def library_speeds(bench: Bench) -> Rows:
    """The library also gives its verdicts, and each of its calls goes through ctypes."""
    code, channel = PolarCode(N, RELIABILITY[-K:], "natural"), AWGN(ebn0_db=EBN0_DB, rate=K / N)
    outputs = bench.transmit(code, channel, 32 if bench.quick else 2048)[1]
    logits, rows = channel.logits(outputs).numpy(force=True), Rows()
    steps = (logits * STEPS_IN_A_LOGIT).round().clip(-MOST_STEPS, MOST_STEPS).astype(np.int8)
    for name, (rule, paths) in list(_CASES.items())[: 1 if bench.quick else None]:
        bench.show(f"the library for {name}")
        decoder, y = Decoder(code, LLR(rule), paths), steps if rule == "minsum8" else logits
        with tempfile.TemporaryDirectory() as folder:
            exported = export(decoder, Path(folder, "rx.so"), progress=False)
            library = ctypes.CDLL(str(exported.path))
        decoder(y), decoder(y[:1])  # the first calls compile
        jobs = (
            _call(library, y),
            partial(decoder, y),
            _call(library, y[:1]),
            partial(decoder, y[:1]),
        )
        with using_threads(1):
            batch, in_python, one, one_in_python = bench.race(jobs)
        rows.append(
            {"decoder": name, "export_seconds": exported.seconds}
            | {"frames_per_second": len(y) / batch, "times_python": in_python / batch}
            | {"one_frame_us": 1e6 * one, "one_frame_in_python_us": 1e6 * one_in_python}
        )
    return rows


def _call(library: ctypes.CDLL, y: np.ndarray) -> Job:
    sizes = len(y) * K, len(y), library.rx_workspace_bytes()
    arrays = y, *(np.empty(size, np.uint8) for size in sizes)
    start, *others = (array.ctypes.data_as(ctypes.c_void_p) for array in arrays)
    decode = library.rx_decode_int8 if y.dtype == np.int8 else library.rx_decode
    return partial(decode, start, ctypes.c_size_t(len(y)), *others)
