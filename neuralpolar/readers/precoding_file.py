"""Dynamic frozen bits as other tools keep them: a precoding matrix, or a list of constraints."""

import re
from pathlib import Path

import numpy as np

from neuralpolar.checks import InputError, block_length
from neuralpolar.files import read_text
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.readers.arrays import Selector

FORMATS = ("precoding", "constraints")
# The length, the information set, and the constraints on the other bits.
Subcode = tuple[int, list[int], dict[int, list[int]]]


def read_precoding(file: Path, key: Selector, n: int | None) -> Subcode:
    """A matrix whose rows span the values of u, or its transpose."""
    with open_arrays(file, "code") as arrays:
        matrix = arrays.choose("column", None, key).whole()
    if matrix.ndim != 2 or not np.isin(matrix, (0, 1)).all():
        raise InputError(f"{file} is no matrix of 0 and 1")
    matrix = (matrix.T if len(matrix) > matrix.shape[1] else matrix).astype(bool)
    if n not in (None, length := block_length(f"{file}: its length", matrix.shape[1])):
        raise InputError(f"{file} has {length} columns, not n={n}")
    rows, pivots = matrix[matrix.any(1)], []
    for (
        row
    ) in rows:  # Gauss-Jordan elimination leaves the first one of each row alone in its column
        if not row.any():
            raise InputError(f"{file}: one of its rows is the sum of others")
        pivots.append(pivot := int(row.argmax()))
        rows[rows[:, pivot] & (np.arange(len(rows)) != len(pivots) - 1)] ^= row
    dynamic = sorted({*np.flatnonzero(rows.any(0)).tolist()} - {*pivots})
    return length, pivots, {i: np.array(pivots)[rows[:, i]].tolist() for i in dynamic}


def read_constraints(file: Path, n: int, base: int) -> Subcode:
    """A line for each frozen bit, with the indices whose sum is zero. The highest is that bit."""
    texts = (re.sub(r"(#|%|//).*", "", line) for line in read_text(file, "code").splitlines())
    lines = {
        number: line
        for number, text in enumerate(texts, 1)
        if (line := re.findall(r"[-.\d]*\d", text))
    }
    sums: dict[int, list[int]] = {}
    if not lines:
        raise InputError(f"{file} holds no indices")
    if len(lines) > 3 and all(line[0] == str(len(line) - 1) for line in [*lines.values()][1:]):
        raise InputError(f"{file}: each line seems to start with a count; leave only the indices")
    for number, words in lines.items():
        *earlier, index = sorted(int(word[:9]) - base if word.isdecimal() else -1 for word in words)
        if index in sums or min([index, *earlier]) < 0 or index >= n:
            cause = (
                f"freezes {index + base} again" if index in sums else f"has no index of {n} bits"
            )
            raise InputError(f"{file}, line {number}: with index_base={base}, it {cause}")
        sums[index] = earlier
    return n, sorted({*range(n)} - {*sums}), {i: earlier for i, earlier in sums.items() if earlier}
