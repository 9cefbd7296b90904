"""Reading tables of numbers from CSV, TSV and plain text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import dropwhile, islice
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from neuralpolar.checks import InputError
from neuralpolar.readers.arrays import Array
from neuralpolar.text import open_text, parse_number

Row = tuple[int, list[str]]

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 2**22
_NUMBERS_IN_A_BATCH = 2**16
_SPACE = " "
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")
# With the C libraries' ways to print NaN.
_MISSING = re.compile(
    r"|-+|\?|[+-]?([qs]?nan[qs]?(\(\w*\))?|1\.#\w+)|<?n/?a>?|null|none|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
# MATLAB prints 1 + 2i with spaces.
_SPACED_COMPLEX = re.compile(r"(?<=[\d.])\s+([+-])\s+(?=\S+[ij]\b)")


class Table:
    """A table's form, found from its first lines.

    Attributes:
        headings: The rows above the numbers that could name the columns, the nearest first.
        is_numeric: For each column, whether it holds numbers.
        first_line: Where the numbers start, counted from 1.
    """

    def __init__(self, file: Path, stack: ExitStack) -> None:
        self.file, self._stack = file, stack
        with open_text(file) as stream:
            lines = stream.readlines(_SAMPLE_CHARACTERS)[:_SAMPLE_LINES]
        self.separator = _separator(lines)
        self._numbering, self._has_index = 0, False
        self._numbering, self._has_index = _numbering(list(self._rows(lines)))
        rows = list(self._rows(lines))
        typical = [cells for _, cells in rows if _count_numbers(cells)]
        if not typical:
            raise InputError("it holds no numbers")
        typical = typical[len(typical) // 3 :]
        self.decimal_comma = _has_decimal_commas(typical, self.separator)
        self.width = max(Counter(map(len, typical)).items(), key=lambda pair: pair[::-1])[0]
        full = [cells for cells in typical if len(cells) == self.width]
        columns = zip(*full, strict=True)
        self.is_numeric = list(map(_holds_numbers, columns))
        start = self._start(rows)
        self.first_line = rows[start][0]
        # NumPy writes its header as a comment.
        above = self._rows(_COMMENT.sub("", line, 1) for line in lines[: self.first_line - 1])
        self.headings = [cells for _, cells in above if self._is_heading(cells)][::-1]
        self.width = max([self.width, *map(len, self.headings[:1])])
        self.is_numeric += [False] * (self.width - len(self.is_numeric))

    @property
    def names(self) -> list[str]:
        """Of two headings the upper one, unless it has gaps: the lower tends to hold units."""
        named = [cells for cells in self.headings[:2] if len(cells) == self.width]
        return max(named[::-1], key=lambda cells: sum(map(bool, cells)), default=[])

    def rows(self) -> Iterator[Row]:
        """Each line's number and cells, from the first line of numbers on.

        Empty rows are missing values, unless they part the table into frames of one length.
        """
        count, gaps = 0, dict[int, int]()
        with open_text(self.file) as stream:
            for line, cells in self._rows(stream, with_gaps=True):
                if line >= self.first_line and cells:
                    count += 1
                    yield line, cells
                elif count:
                    gaps.setdefault(count, line)
        first = min(gaps, default=count)
        if first and {*gaps, count} != set(range(first, count + 1, first)):
            raise InputError(f"line {gaps[first]} is empty, as if its value were missing")

    def number(self, line: int, cells: Sequence[str], column: int) -> complex:
        cell = cells[column] if column < len(cells) else ""
        value = parse_number(cell, self.decimal_comma)
        if value is not None:
            return value
        name = repr(self.names[column]) if any(self.names[column : column + 1]) else column
        if _MISSING.fullmatch(cell):
            raise InputError(f"line {line} has a missing value in column {name}")
        mark = "comma" if self.decimal_comma else "point"
        raise InputError(
            f"line {line} has {cell[:40]!r} in column {name}; expected a plain number, with a "
            f"decimal {mark} if any"
        )

    def array(self, columns: Sequence[int]) -> Array:
        """Those columns. They wait in a temporary file, so that memory stays bounded."""
        spool = self._stack.enter_context(TemporaryFile())  # noqa: SIM115
        rows, count, is_complex = self.rows(), 0, False
        while batch := list(islice(rows, -(-_NUMBERS_IN_A_BATCH // len(columns)))):
            values = np.array([self._numbers(row, columns) for row in batch])
            count, is_complex = count + len(batch), is_complex or values.dtype.kind == "c"
            spool.write(values.astype(complex).tobytes())
        array = Array.at(spool, 0, (count, len(columns)), np.dtype(complex))
        return array if is_complex else array.mapped(np.real)

    def _numbers(self, row: Row, columns: Sequence[int]) -> list[complex]:
        line, cells = row
        # Between spaces, a missing value moves all the later ones.
        if len(cells) > self.width or (len(cells) < self.width and self.separator == _SPACE):
            cause = "a missing value: " if len(cells) < self.width else ""
            raise InputError(f"line {line} has {cause}{len(cells)} values instead of {self.width}")
        if _TOTAL.fullmatch(cells[0]):
            raise InputError(f"line {line} is a row of totals; remove it")
        return [self.number(line, cells, column) for column in columns]

    def _rows(self, lines: Iterable[str], with_gaps: bool = False) -> Iterator[Row]:
        """Cells without trailing empty ones. Comments are left out, and so by default are gaps."""
        kept = ("#" if _COMMENT.match(line) else line.replace("\0", "?") for line in lines)
        rows: Iterable[Row]
        if self.separator == _SPACE:
            split = (_SPACED_COMPLEX.sub(r"\1", line).replace('"', "").split() for line in kept)
            rows = enumerate(split, 1)
        else:
            reader = csv.reader(kept, delimiter=self.separator, skipinitialspace=True)
            rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
        for line, cells in rows:
            is_gap = with_gaps and (len(cells) > 1 or self.width == 1)
            while cells and not cells[-1]:
                cells.pop()
            if (cells or is_gap) and cells != ["#"] and line > self._numbering:
                yield line, cells and (cells[self._has_index :] or [""])

    def _is_heading(self, cells: list[str]) -> bool:
        return len(cells) >= self.width and not _count_numbers(cells)

    def _start(self, rows: list[Row]) -> int:
        """The first row of values, even if some of them are missing or mistyped."""

        def values(cells: list[str]) -> list[str]:
            padded = cells + [""] * (self.width - len(cells))
            return [cell for cell, wanted in zip(padded, self.is_numeric, strict=False) if wanted]

        counts = [_count_numbers(values(cells)) for _, cells in rows]
        start = counts.index(max(counts))
        above = [i for i in range(start) if self._is_heading(rows[i][1])]
        above = [i for i in above if not all(map(_MISSING.fullmatch, values(rows[i][1])))]
        while start:
            cells = values(rows[start - 1][1])
            is_damaged = all(_MISSING.fullmatch(c) or re.match(r"\W{0,2}\d", c) for c in cells)
            is_title = not counts[start - 1] and len(rows[start - 1][1]) < self.width
            is_units = set(rows[start - 1][1]) == {"-"}
            is_full = len(rows[start - 1][1]) == self.width
            is_damaged |= is_full and 2 * counts[start - 1] > len(cells)
            if is_title or is_units or not (is_damaged or (above and counts[start - 1])):
                break
            start -= 1
        return start


def _numbering(rows: list[Row]) -> tuple[int, bool]:
    """The line that only numbers the columns, as from pandas, and whether rows are numbered."""
    width = len(rows[-1][1]) if rows else 0
    rows = list(dropwhile(lambda row: len(row[1]) < width or not _count_numbers(row[1]), rows))
    if len(rows) < 2:
        return 0, False
    (line, cells), below = rows[0], [row for _, row in rows[1:]]
    names = cells[(has_index := cells[0] in ("", "Unnamed: 0")) :]
    numbers = [parse_number(cell, "," in cell) for cell in names]
    if numbers != list(range(len(names))) or below[0] == cells:
        return 0, False
    # 0 and 0,1 could be values, but not if all the others are written with a decimal point.
    is_whole = any(re.fullmatch(r"-?\d+", cell) for row in below for cell in row)
    are_floats = "".join(names).isdecimal() and not is_whole
    is_indexed = has_index and all(_count_numbers(row[:1]) for row in below)
    return (line, has_index) if is_indexed or len(names) > 2 or are_floats else (0, False)


def _holds_numbers(column: Sequence[str]) -> bool:
    """Whether most of its cells do, apart from those that are marked as missing."""
    filled = [cell for cell in column if not _MISSING.fullmatch(cell)]
    return 2 * _count_numbers(filled) >= len(filled) if filled else any(column)


def _count_numbers(cells: Sequence[str]) -> int:
    """With either decimal mark."""
    return sum(parse_number(cell, "," in cell) is not None for cell in cells)


def _separator(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]
    typical = [line.strip() for line in lines if re.search(r"\d", line)]
    typical = [line for line in typical if not _COMMENT.match(line)][len(typical) // 3 :]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in typical) > len(typical):
            return mark
    if 2 * sum("," in line for line in typical) <= len(typical):
        return _SPACE
    # No two whole numbers are written as -0,5 or 1,05.
    if all(re.fullmatch(r"-?\d+(,\d+)?([eE][+-]?\d+)?", line) for line in typical):
        return _SPACE if any(re.search(r"^-0,|,0\d", line) for line in typical) else ","

    def share(rows: Iterable[list[str]]) -> float:
        cells = [cell for row in rows for cell in row if cell]
        return _count_numbers(cells) / max(len(cells), 1)

    by_spaces = [re.sub(r",(?!\d)", "?", line).split() for line in typical]
    is_spaced = min(map(len, by_spaces)) > 1 and share(by_spaces) > share(csv.reader(typical))
    return _SPACE if is_spaced else ","


def _has_decimal_commas(rows: list[list[str]], separator: str) -> bool:
    cells = [cell for row in rows for cell in row if _count_numbers([cell])]
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if separator == ";":
        return len(commas) >= len(points)
    # Elsewhere 1,234 could as well be a thousand and more.
    sure = [cell for cell in commas if not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell)]
    return len(sure) > len(points)
