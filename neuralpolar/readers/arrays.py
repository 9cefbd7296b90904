"""An array in a file, which is read a few rows at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import IO

import numpy as np

from neuralpolar.checks import InputError

# No deflate stream grows by more than this, so a header that claims more is wrong.
MOST_INFLATION = 1100


# Variables or columns of a file, by name or by position from 0. None takes the usual ones.
Selector = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class Array:
    """An array that is read on demand: ``read(start, stop)`` gives those rows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray) -> "Array":
        rows = np.atleast_1d(values)
        return cls(rows.shape, rows.dtype, partial(_rows_of, rows))  # a lambda would not pickle

    @classmethod
    def at(cls, stream: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype) -> "Array":
        """Rows that lie one after another in a stream."""
        row = math.prod(shape[1:]) * dtype.itemsize

        def read(start: int, stop: int) -> np.ndarray:
            if stream.tell() != offset + start * row:
                stream.seek(offset + start * row)
            content = stream.read((stop - start) * row)
            if len(content) < (stop - start) * row:
                raise InputError("it is truncated")
            return np.frombuffer(content, dtype).reshape(stop - start, *shape[1:])

        return cls(shape, dtype, read)

    def __len__(self) -> int:
        return self.shape[0]

    def __str__(self) -> str:
        return f"{list(self.shape)} {self.dtype.name}"

    def whole(self) -> np.ndarray:
        return self.read(0, len(self))

    def chunks(self, rows: int) -> Iterator[np.ndarray]:
        for start in range(0, len(self), rows):
            yield self.read(start, min(start + rows, len(self)))

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Array":
        """The array after a function that treats each row apart."""
        sample = function(np.zeros((1, *self.shape[1:]), self.dtype))
        shape = len(self), *sample.shape[1:]
        return Array(shape, sample.dtype, partial(_mapped_rows, function, self.read))

    def grouped(self, rows: int, skip: int = 0) -> "Array":
        """Every `rows` rows, after the first `skip`, as one. A short last group is dropped."""

        def read(start: int, stop: int) -> np.ndarray:
            values = self.read(skip + start * rows, skip + stop * rows)
            return values.reshape(stop - start, rows, *self.shape[1:])

        return Array((max(len(self) - skip, 0) // rows, rows, *self.shape[1:]), self.dtype, read)

    def transposed(self) -> "Array":
        """The transpose, for which the array is read whole when a row is first needed."""
        if len(self.shape) == 1:
            return self
        whole = cache(self.whole)
        return Array(self.shape[::-1], self.dtype, lambda start, stop: whole().T[start:stop])


def _mapped_rows(function: Callable, read: Callable, start: int, stop: int) -> np.ndarray:
    return function(read(start, stop))


def _rows_of(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    return values[start:stop]


def check_claim(name: str, shape: tuple[int, ...], item_size: int, most_bytes: int) -> None:
    """Refuse a shape that the file's bytes cannot fill, before anything is allocated for it."""
    if min(shape, default=0) < 0 or math.prod(shape) * item_size > most_bytes:
        raise InputError(
            f"it is truncated or damaged: {name} claims the shape {list(shape)}, which is more "
            "than the file holds"
        )
