"""Users' arrays in any format, and the choice of variables and columns in them."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from neuralpolar.checks import InputError, first_line
from neuralpolar.files import DISK_ERRORS, PathLike, existing_file
from neuralpolar.readers import isolated, numpy_file, raw_file, sigmf_file, wav_file
from neuralpolar.readers.arrays import Array, Selector
from neuralpolar.readers.table_file import Table
from neuralpolar.text import is_text

# A series has at most this many columns. A matrix that is larger both ways holds one series a row.
WIDEST = 16
_MOST_LISTED = 12
# What may follow a default name, as in x0, y_re or Y (V).
_PART = r"(\d+|i|q|re|im|real|imag)?"
_UNREAD_HEADERS = {
    rb"BLUE(EEEI|IEEE)": "Midas Blue",
    rb"fLaC[\x00\x80]": "FLAC",
    rb"FORM....AIF[FC]": "AIFF",
    rb"\.snd\x00\x00": "a Sun audio file",
    rb"riff\x2e\x91\xcf\x11": "Wave64",
    rb"TDSm.\x00\x00\x00": "TDMS",
    rb"\x1f\x8b\x08[\x00\x08]....[\x00\x02\x04][\x00\x03\x0b\x13\xff]": "a gzip archive",
    rb"\x09\x07\x02\x00.*rx_rate": "GNU Radio's metadata sink",
}


class ArrayFile:
    """The numeric variables of a file. A text file has one, a table whose columns may have names.

    Args:
        dtype: Marks the file as bare samples of this type.
    """

    def __init__(self, file: Path, stack: ExitStack, dtype: str | None = None) -> None:
        self.file = file
        self.table: Table | None = None
        self.variables: dict[str, Array] = {}
        with self.naming_errors():
            content = _open(file, stack, dtype)
            if isinstance(content, Table):
                self.table = content
                return
            self.variables = {k: v for k, v in content.items() if v.dtype.kind in "biufc"}
            if not self.variables:
                raise InputError("it holds no array of numbers; text and objects are not read")

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except (PermissionError, MemoryError):
            raise
        except InputError as error:
            raise InputError(f"{self.file}: {error}") from None
        except Exception as error:  # damaged bytes make the libraries fail in a dozen ways
            if isinstance(error, OSError) and error.errno in DISK_ERRORS:
                raise InputError(
                    f"{error.strerror}, on the disk of {self.file} or in TMPDIR"
                ) from None
            cause = first_line(error)
            raise InputError(f"{self.file} is truncated or damaged: {cause}") from error

    def contents(self) -> str:
        if self.table:
            items = [repr(name) for name in self.table.names]
            kind = "the columns " if items else f"{self.table.width} column(s) without names"
        else:
            items, kind = [f"{name} {array}" for name, array in self.variables.items()], ""
        more = ", ..." if len(items) > _MOST_LISTED else ""
        return f"it holds {kind}{', '.join(items[:_MOST_LISTED])}{more}"

    def choose(
        self,
        option: str,
        choice: Selector,
        key: Selector = None,
        defaults: Sequence[str] = (),
        is_alone: bool = True,
        is_series: bool = False,
    ) -> Array:
        """The array that the user means.

        Args:
            option: The setting behind `choice`, for messages.
            choice: Names or positions: of variables, or of the columns if there is one variable.
                "NAME:COLUMN" gives both. Several are put side by side.
            key: The one variable to look at.
            defaults: Names to look for without a choice.
            is_alone: Whether the file holds nothing else that is wanted, so that all of a single
                variable will do.
            is_series: Whether time runs along the longer axis of a matrix, whichever that is.
        """
        with self.naming_errors():
            variables = self.variables
            if key is not None and not self.table:
                name = list(variables)[self._position("key", key, [list(variables)])]
                variables = {name: variables[name]}
            headings = self.table.headings if self.table else [list(variables)]
            items: list[Any] = choice if isinstance(choice, list) else [choice]
            if choice is None:
                items = _default_items(headings, defaults, bool(self.table))
            if not items and (not is_alone or len(variables) > 1):
                raise InputError(f"{self.contents()}; choose with {option}=")
            if self.table:
                array = self._from_table(self.table, option, items, is_series)
            else:
                parts = [self._item(option, item, variables, is_series) for item in items or [None]]
                array = _side_by_side(parts)
            array = _oriented(array, is_series)

        def read(start: int, stop: int) -> np.ndarray:
            with self.naming_errors():
                return array.read(start, stop)

        return Array(array.shape, array.dtype, read)

    def _from_table(
        self, table: Table, option: str, items: list[str | int], is_series: bool
    ) -> Array:
        numeric = [column for column in range(table.width) if table.is_numeric[column]]
        if not table.headings and len(list(islice(table.rows(), table.width))) < table.width:
            numeric = list(range(table.width))  # a series along a row, where a gap is no label
        if items and (table.headings or len(numeric) < table.width):
            columns = [self._position(option, i, table.headings, table.width) for i in items]
            return table.array(columns)
        if table.names[:1] in ([""], ["Unnamed: 0"]):  # the row numbers of pandas and R
            numeric = [column for column in numeric if column]
        array = _oriented(table.array(numeric), is_series)
        return self._columns(option, items, array) if items else array

    def _item(self, option: str, item: Any, variables: dict[str, Array], is_series: bool) -> Array:
        names, column = list(variables), None
        if isinstance(item, str) and item not in names and re.fullmatch(r".+:\d+", item):
            item, _, column = item.rpartition(":")
        elif len(names) == 1 and not isinstance(item, str):
            item, column = names[0], item
        array = variables[names[self._position(option, item, [names])]]
        if column is None:
            return _oriented(array, is_series)
        return self._columns(option, [int(column)], _oriented(array, is_series))

    def _columns(self, option: str, items: list[str | int], array: Array) -> Array:
        width = array.shape[1] if len(array.shape) > 1 else 1
        columns = [self._position(option, item, [], width) for item in items]
        return array.mapped(lambda rows: rows[:, columns] if rows.ndim > 1 else rows)

    def _position(
        self, option: str, item: Selector, headings: list[list[str]], count: int = 0
    ) -> int:
        if type(item) is int and 0 <= item < (count or len(headings[0])):
            return item
        for spelling in str, _plain, _without_unit:
            for names in headings:
                same = [i for i, name in enumerate(names) if spelling(name) == spelling(str(item))]
                if len(same) > 1:
                    raise InputError(f"{option}={item} fits positions {same}; choose by position")
                if same:
                    return same[0]
        raise InputError(f"{option}={item} is not there; {self.contents()}; positions count from 0")


@contextmanager
def open_arrays(path: PathLike, kind: str, dtype: str | None = None) -> Iterator[ArrayFile]:
    with ExitStack() as stack:
        yield ArrayFile(existing_file(path, kind), stack, dtype)


def _open(file: Path, stack: ExitStack, dtype: str | None) -> dict[str, Array] | Table:
    """Open a file as its first bytes say, or as its name does if the format has no mark."""
    suffix = file.suffix.lower()
    with file.open("rb") as stream:
        head = stream.read(520)
    if suffix in sigmf_file.PAIR:
        return sigmf_file.recording_variables(file, stack)
    if not head:
        raise InputError("it is empty")
    for mark, kind in _UNREAD_HEADERS.items():
        if re.match(mark, head, re.DOTALL) and not file.name.lower().endswith(sigmf_file.ARCHIVES):
            raise InputError(f"it has the header of {kind}, which is not read; save it as .npy")
    if reader := _marked(file, head, stack):
        if dtype:
            warnings.warn(
                f"{file} has a header that tells its type; dtype is ignored", stacklevel=4
            )
        return reader()
    if dtype := dtype or (raw_file.SUFFIXES | raw_file.INTEGER_SUFFIXES).get(suffix):
        return raw_file.raw_variables(file, stack, dtype)
    if suffix == ".npz":
        return numpy_file.npz_variables(file, stack)
    if is_text(file):
        return Table(file, stack)
    raise InputError(
        "it is not .npy, .npz, .mat or text; for bare samples, give their dtype, such as complex64"
    )


def _marked(
    file: Path, head: bytes, stack: ExitStack
) -> Callable[[], dict[str, Array] | Table] | None:
    """The reader for a file whose start cannot be bare samples."""
    if head.startswith(b"\x93NUMPY"):
        return partial(numpy_file.npy_variables, file, stack)
    if file.name.lower().endswith(sigmf_file.ARCHIVES) or head[257:262] == b"ustar":
        return partial(sigmf_file.archive_variables, file, stack)
    if wav_file.is_wav(head):
        return partial(wav_file.wav_variables, file, stack)
    if head.startswith(b"PK\x03\x04"):
        return partial(numpy_file.npz_variables, file, stack)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return partial(isolated.isolated_variables, file, stack, True)
    is_named = file.suffix.lower() == ".mat"
    is_5 = isolated.is_matlab_5(head) and (is_named or re.match(rb"[A-Za-z]{6}[ -~]{10}", head))
    if is_5 or (isolated.is_matlab_4(head) and (is_named or head[4:12].count(0) < 7)):
        return partial(isolated.isolated_variables, file, stack, False)
    is_ascii = re.fullmatch(rb"(\xef\xbb\xbf)?[\t\r\n -~]{64,}", head)
    if is_ascii and re.search(rb"\d\r?\n.*\d\r?\n", head):
        return partial(Table, file, stack)
    return None


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()


def _without_unit(name: str) -> str:
    return _plain(re.sub(r"[(\[].*[)\]]\s*$", "", unicodedata.normalize("NFKC", name)))


def _default_items(headings: list[list[str]], defaults: Sequence[str], is_table: bool) -> list[Any]:
    for default in defaults:
        for names in headings:
            for pattern in default, default + _PART:
                plain = map(_without_unit, names)
                columns = [i for i, name in enumerate(plain) if re.fullmatch(pattern, name)]
                if default in names and names.count(default) == 1:
                    columns = [names.index(default)]
                if len(columns) > 1 and pattern == default:
                    return []
                if columns:  # in the order of their names, however the columns are arranged
                    columns.sort(key=lambda i: _part_order(_without_unit(names[i])))
                    return columns if is_table else [names[i] for i in columns]
    return []


def _part_order(name: str) -> tuple[bool, int, str]:
    return name.endswith(("q", "im", "imag")), len(name), name


def _oriented(array: Array, is_series: bool) -> Array:
    """For a series, put time along the first axis, and drop a second one of length 1."""
    if not is_series or len(array.shape) != 2:
        return array
    if array.shape[0] < array.shape[1] and array.shape[0] <= WIDEST:
        array = array.transposed()
    return array.mapped(lambda rows: rows[:, 0]) if array.shape[1] == 1 else array


def _side_by_side(parts: list[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    if len({len(part) for part in parts}) > 1 or any(len(part.shape) > 2 for part in parts):
        raise InputError(f"{' and '.join(map(str, parts))} cannot be put side by side")
    width = sum(part.shape[1] if len(part.shape) > 1 else 1 for part in parts)
    return Array(
        (len(parts[0]), width),
        np.result_type(*(part.dtype for part in parts)),
        lambda start, stop: np.column_stack([part.read(start, stop) for part in parts]),
    )
