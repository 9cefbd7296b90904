"""Reading bare samples, as GNU Radio and radio receivers write them."""

import re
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
_LOOKED_AT = 4096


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

    def samples(self, stream: IO[bytes], offset: int, size: int) -> Array:
        """The samples in `size` bytes of a stream. Unsigned I and Q are centred."""
        count, rest = divmod(size, self.size)
        if rest:
            raise InputError("it is truncated, or of another type: its last sample is incomplete")
        row = (self.channels,) * (self.channels > 1) + (2,) * self.is_complex
        array = Array.at(stream, offset, (count, *row), self.number)
        if not self.is_complex:
            return array
        array = self._centred(array) if self.number.kind == "u" else array
        return array.mapped(lambda pairs: pairs[..., 0] + 1j * pairs[..., 1])

    def centred_alike(self, pieces: list[Array]) -> list[Array]:
        """Real unsigned values are centred in all pieces of a recording, or in none."""
        if self.is_complex or self.number.kind != "u":
            return pieces
        step = max(_LOOKED_AT, sum(map(len, pieces)) // 64)
        stretches = (
            piece.read(start, min(len(piece), start + _LOOKED_AT))
            for piece in pieces
            for start in range(0, len(piece), step)
        )
        is_signal = any(stretch.max() > _LARGEST_SYMBOL for stretch in stretches)
        return list(map(self._centred, pieces)) if is_signal else pieces

    def _centred(self, array: Array) -> Array:
        middle = np.iinfo(self.number).max / 2
        return array.mapped(lambda rows: rows - middle)


def raw_variables(file: Path, stack: ExitStack, dtype: str) -> dict[str, Array]:
    """A file of bare samples. Real bytes stay as they are, since they may be packed bits."""
    kind = SampleType.of(DTYPES[one_of("dtype", dtype, DTYPES)])
    stream = stack.enter_context(file.open("rb"))
    return {"samples": kind.samples(stream, 0, file.stat().st_size)}
