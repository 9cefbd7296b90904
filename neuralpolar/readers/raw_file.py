"""Reading bare samples, as GNU Radio writes them, and SigMF recordings."""

import json
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from neuralpolar.checks import InputError, one_of, whole_number
from neuralpolar.readers.arrays import Array
from neuralpolar.text import open_text

# The names that `dtype` takes, as SigMF datatypes.
DTYPES = {
    "complex64": "cf32_le",
    "complex128": "cf64_le",
    "float32": "rf32_le",
    "float64": "rf64_le",
    "int16": "ri16_le",
    "int8": "ri8",
    "uint8": "ru8",
    "complex_int16": "ci16_le",
    "complex_int8": "ci8",
}
SUFFIXES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64", ".complex64"), "complex64"),
    ".f32": "float32",
    ".u8": "uint8",
}
SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data")


def raw_variables(file: Path, stack: ExitStack, dtype: str) -> dict[str, Array]:
    return _samples(file, stack, DTYPES[one_of("dtype", dtype, DTYPES)], 1)


def sigmf_variables(file: Path, stack: ExitStack) -> dict[str, Array]:
    meta, data = (file.with_suffix(suffix) for suffix in SIGMF_SUFFIXES)
    for needed in meta, data:
        if not needed.is_file():
            raise InputError(f"a SigMF recording also needs {needed}")
    with open_text(meta) as stream:
        description = json.load(stream)
    fields = description.get("global") if isinstance(description, dict) else None
    if not isinstance(fields, dict) or "core:datatype" not in fields:
        raise InputError(f"{meta.name} has no global core:datatype")
    segments = description.get("captures") or []
    if fields.get("core:trailing_bytes") or any(s.get("core:header_bytes") for s in segments):
        raise InputError("its samples are mixed with headers; save them as a conforming dataset")
    channels = whole_number("core:num_channels", fields.get("core:num_channels", 1), 1)
    return _samples(data, stack, str(fields["core:datatype"]), channels)


def _samples(file: Path, stack: ExitStack, datatype: str, channels: int) -> dict[str, Array]:
    parts = re.fullmatch(r"([cr])(f32|f64|[iu]8|[iu]16|[iu]32)(_[lb]e)?", datatype)
    if not parts:
        raise InputError(f"the datatype {datatype!r} is unknown")
    order, is_complex = ">" if parts[3] == "_be" else "<", parts[1] == "c"
    number = np.dtype(f"{order}{parts[2][0]}{int(parts[2][1:]) // 8}")
    row = (channels,) * (channels > 1) + (2,) * is_complex
    count, rest = divmod(file.stat().st_size, channels * (1 + is_complex) * number.itemsize)
    if rest:
        raise InputError(f"it is truncated, or not {datatype}: its last sample is incomplete")
    array = Array.at(stack.enter_context(file.open("rb")), 0, (count, *row), number)
    if is_complex and count:
        array = array.mapped(lambda pairs: pairs[..., 0] + 1j * pairs[..., 1])
    return {"samples": array}
