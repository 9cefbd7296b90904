"""Square kernels over a prime field, and the transforms that their Kronecker powers make."""

import math
from typing import Any

import numpy as np

from neuralpolar.checks import InputError, prime, whole_number

_MOST_ROWS = 64
_MOST_WORDS = 2**22


class Kernel:
    """A matrix that polarises: it is invertible, and no order of its columns is upper triangular.

    It acts on rows, as in x = u G. The condition is that of Korada, Şaşoğlu and Urbanke.

    Args:
        matrix: k rows of k whole numbers below q.
        q: The size of the field, a prime.

    Examples:
        >>> Kernel([[1, 0], [1, 1]]).exponent
        0.5
    """

    def __init__(self, matrix: Any = ((1, 0), (1, 1)), q: int = 2) -> None:
        self.q = prime("q", q)
        try:
            rows = [[whole_number("a kernel's entry", v, 0, q - 1) for v in row] for row in matrix]
        except TypeError:
            raise InputError(f"kernel {matrix!r} is not a list of rows") from None
        if not 2 <= len(rows) <= _MOST_ROWS or any(len(row) != len(rows) for row in rows):
            raise InputError(f"a kernel is square, with 2 to {_MOST_ROWS} rows; {rows} is not")
        self.matrix, self.size = np.array(rows), len(rows)
        self.inverse = _inverse(self.matrix, self.q)
        # A triangular order exists only if each row from the last upwards brings one new column.
        if all(self.matrix[-i:].any(0).sum() == i for i in range(1, self.size + 1)):
            raise InputError(
                f"kernel {rows} does not polarise: it is upper triangular in some order of columns"
            )

    @classmethod
    def sparse(cls, size: int) -> "Kernel":
        """[[I, 0], [I, I]], whose t-th power has no column heavier than 2^t.

        It is the kernel of Theorem 1 of Pang, Mahdavifar and Pradhan. For a size that is a power of
        two, `Splitting(2**t, "kernel")` is that code with its indices in another order.
        """
        if whole_number("size", size, 2, _MOST_ROWS) % 2:
            raise InputError(f"size={size} is odd; use {size - 1} or {size + 1}")
        return cls(np.kron([[1, 0], [1, 1]], np.eye(size // 2, dtype=int)))

    @property
    def partial_distances(self) -> list[int]:
        """The distance of each row from the span of the rows below it."""
        return [_distance(self.matrix[i], self.matrix[i + 1 :], self.q) for i in range(self.size)]

    @property
    def exponent(self) -> float:
        """E: the block error probability falls about as 2^(-N^E)."""
        return sum(math.log(d, self.size) for d in self.partial_distances) / self.size

    def transform(self, u: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Multiply the last axis, whose length is a power of k, by a Kronecker power."""
        shape, k = u.shape, self.size
        matrix, stride = (self.inverse if inverse else self.matrix).T.astype(np.int32), 1
        while stride < shape[-1]:
            u = matrix @ u.reshape(-1, k, stride) % self.q
            stride *= k
        return u.reshape(shape)

    def __repr__(self) -> str:
        return f"Kernel({self.matrix.tolist()}, q={self.q})"


def _inverse(matrix: np.ndarray, q: int) -> np.ndarray:
    size = len(matrix)
    both = np.concatenate([matrix, np.eye(size, dtype=int)], axis=1)
    for column in range(size):
        pivot = column + int(both[column:, column].argmax())
        if not both[pivot, column]:
            raise InputError(f"kernel {matrix.tolist()} has no inverse modulo {q}")
        both[[column, pivot]] = both[[pivot, column]]
        row = both[column] * pow(int(both[column, column]), -1, q) % q
        both = (both - np.outer(both[:, column], row)) % q
        both[column] = row
    return both[:, size:]


def _distance(row: np.ndarray, others: np.ndarray, q: int) -> int:
    """By listing the span. Rows that no chain of shared columns links to `row` cannot help."""
    columns = row > 0
    for _ in others:
        columns = columns | others[others[:, columns].any(1)].any(0)
    linked = others[others[:, columns].any(1)][:, columns]
    if q ** len(linked) > _MOST_WORDS:
        raise InputError(f"this kernel's partial distances would take {q}^{len(linked)} words")
    words = row[None, columns].astype(np.uint8)
    for other in linked:
        steps = (np.arange(q)[:, None, None] * other % q).astype(np.uint16)
        words = ((words + steps) % q).astype(np.uint8).reshape(-1, len(other))
    return int(np.count_nonzero(words, axis=1).min())
