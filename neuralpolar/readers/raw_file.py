"""Reading bare samples, as GNU Radio and radio receivers write them, and WAV files."""

import io
import re
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from neuralpolar.checks import InputError, one_of
from neuralpolar.readers.arrays import Array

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
    "complex_uint16": "cu16_le",
    "complex_uint8": "cu8",
}
SUFFIXES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64", ".complex64"), "complex64"),
    ".f32": "float32",
    ".u8": "uint8",
}
# These are only read, since writing them would need a scale.
INTEGER_SUFFIXES = {
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "complex_int16"),
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "complex_int8"),
    ".cu16": "complex_uint16",
    ".cu8": "complex_uint8",
}
# Unsigned values up to here are bits or symbol numbers, and not samples around a middle.
_LARGEST_SYMBOL = 63


@dataclass(frozen=True)
class SampleType:
    """A SigMF datatype, for `channels` that take turns."""

    number: np.dtype
    is_complex: bool
    channels: int

    @classmethod
    def of(cls, datatype: str, channels: int = 1) -> "SampleType":
        parts = re.fullmatch(r"([cr])(f32|f64|[iu]8|[iu]16|[iu]32)(_[lb]e)?", datatype)
        if not parts or channels > 2**12:
            raise InputError(f"the datatype {datatype[:40]!r} in {channels} channel(s) is unknown")
        order = ">" if parts[3] == "_be" else "<"
        number = np.dtype(f"{order}{parts[2][0]}{int(parts[2][1:]) // 8}")
        return cls(number, parts[1] == "c", channels)

    @property
    def size(self) -> int:
        return self.channels * (1 + self.is_complex) * self.number.itemsize

    def samples(self, stream: IO[bytes], offset: int, size: int, centre: bool = True) -> Array:
        count, rest = divmod(size, self.size)
        if rest:
            raise InputError("it is truncated, or of another type: its last sample is incomplete")
        row = (self.channels,) * (self.channels > 1) + (2,) * self.is_complex
        array = Array.at(stream, offset, (count, *row), self.number)
        if self.number.kind == "u" and (self.is_complex or (centre and _is_signal(array))):
            middle = np.iinfo(self.number).max / 2
            array = array.mapped(lambda rows: rows - middle)
        if self.is_complex:
            array = array.mapped(lambda pairs: pairs[..., 0] + 1j * pairs[..., 1])
        return array


def _is_signal(array: Array) -> bool:
    return bool(array.read(0, min(len(array), 256)).max(initial=0) > _LARGEST_SYMBOL)


def raw_variables(file: Path, stack: ExitStack, dtype: str) -> dict[str, Array]:
    """Real bytes stay as they are, since they may be packed bits."""
    kind = SampleType.of(DTYPES[one_of("dtype", dtype, DTYPES)])
    stream = stack.enter_context(file.open("rb"))
    return {"samples": kind.samples(stream, 0, file.stat().st_size, centre=False)}


def wav_variables(file: Path) -> dict[str, Array]:
    """A column for each channel."""
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            samples = wavfile.read(file, mmap=True)[1]
        except (ValueError, OverflowError, MemoryError):  # 24 bits, or lengths beyond the file
            samples = wavfile.read(io.BytesIO(file.read_bytes()))[1]
    if any("EOF" in str(note.message) for note in notes):
        warnings.warn(f"{file} is shorter than its header says", stacklevel=2)
    array = Array.of(samples).mapped(np.array)
    return {"samples": array.mapped(lambda rows: rows - 128.0) if samples.dtype == "u1" else array}
