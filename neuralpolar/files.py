"""Reading and writing whole files safely, and finding those that come with the package."""

import csv
import errno
import hashlib
import io
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from operator import and_
from pathlib import Path
from typing import IO, Any

from neuralpolar.checks import InputError, first_line, flag, whole_number
from neuralpolar.text import open_text, parse_number

PathLike = str | os.PathLike[str]
_LARGEST_TEXT = 2**26
DISK_ERRORS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO
_PACKAGE = Path(__file__).resolve().parent


def existing_file(path: PathLike, kind: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r} is not the path of a {kind} file")
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file} is a folder, not a {kind} file")
    if not file.exists():
        raise InputError(f"{kind} file {file} does not exist")
    if not file.is_file():
        raise InputError(f"{file} is a pipe or a device; save it as a file first")
    return file


def new_file(target: PathLike, overwrite: bool, *sources: object) -> Path:
    """The rule for every file that a user names: it is no source, and new unless `overwrite`."""
    path = Path(target).expanduser()
    if path.exists() and not path.is_file():
        raise InputError(f"target={path} is a folder or a device; name a file")
    for source in (Path(str(source)).expanduser() for source in sources):
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"target={path} is also an input; choose another")
    if path.exists() and not flag("overwrite", overwrite):
        raise InputError(f"{path} exists; choose another name, or add overwrite=true")
    return path


@contextmanager
def atomic_file(path: PathLike, *sources: PathLike) -> Iterator[IO[bytes]]:
    """Leave `path` either as it was or complete, whenever the process dies.

    Nobody may read it who could not read the file that it replaces, or one of its `sources`.
    """
    file, mode = Path(path).expanduser(), shared_mode(path, *sources)
    with suppress(FileExistsError):  # opening the file then says that it is no folder
        file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f".{file.name[:200]}.{secrets.token_hex(4)}.partial")
    nameless = _nameless_file(file.parent, mode)
    try:
        with nameless or _created(partial, mode) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if nameless:
                _give_name(stream, partial, mode)
        partial.replace(file)
    except OSError as error:
        # A failed write comes without a name, or with one that the user never gave.
        if error.filename == str(partial) or (not error.filename and error.errno in DISK_ERRORS):
            raise OSError(error.errno, error.strerror, str(file)) from None
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def shared_mode(*paths: PathLike) -> int:
    """The permissions that those of these files which exist all give to the group and to others."""
    files = filter(Path.exists, (Path(path).expanduser() for path in paths))
    return 0o600 | reduce(and_, (file.stat().st_mode for file in files), 0o066)


def _created(file: Path, mode: int) -> IO[bytes]:
    return open(str(file), "x+b", opener=lambda name, flags: os.open(name, flags, mode))


def _nameless_file(folder: Path, mode: int) -> IO[bytes] | None:
    """Open a file without a name, if Linux allows it, so that not even a kill leaves half."""
    try:
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, mode), "r+b")
    except (AttributeError, OSError):
        return None


def _give_name(stream: IO[bytes], file: Path, mode: int) -> None:
    try:  # with a folder's descriptor, which an absolute path ignores, Python follows the link
        os.link(f"/proc/self/fd/{stream.fileno()}", file, src_dir_fd=stream.fileno())
    except OSError:
        stream.seek(0)
        with _created(file, mode) as copy:
            shutil.copyfileobj(stream, copy)
            copy.flush()
            os.fsync(copy.fileno())


def write_atomically(path: PathLike, content: bytes | str) -> None:
    with atomic_file(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def write_new(target: PathLike, content: bytes, overwrite: bool) -> None:
    """Write a user's file by the rule of `new_file`. One that has this content loses nothing."""
    file = Path(target).expanduser()
    is_same = file.is_file() and file.stat().st_size == len(content)
    is_same = is_same and file.read_bytes() == content
    write_atomically(new_file(file, is_same or overwrite), content)


def write_checked(path: Path, content: bytes) -> None:
    """Write an entry of a cache, with a checksum that also covers its name."""
    write_atomically(path, _digest(path, content) + content)


def read_checked(path: Path) -> bytes | None:
    """What `write_checked` wrote, or None if that is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _digest(path, stored[32:]) else None


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read_text(file: Path, kind: str) -> str:
    """Read a whole file of settings or indices, which is never large."""
    if file.stat().st_size > _LARGEST_TEXT:
        raise InputError(f"{file} is too large for a {kind} file")
    with open_text(file) as stream:
        return stream.read()


def read_json(file: Path, kind: str) -> Any:
    text = read_text(file, kind)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {first_line(error)}") from None


def write_json(path: PathLike, content: object) -> None:
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, object]]) -> None:
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _as_cell(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def _as_cell(value: Any) -> object:
    """A value for a CSV file. An apostrophe keeps a spreadsheet from running it as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula and parse_number(value) is None else value


def check_format(file: Path, header: Any, kind: str, newest: int) -> None:
    """Check the "format" and "version" entries that every stored file carries."""
    if not isinstance(header, dict) or header.get("format") != f"neuralpolar-{kind}":
        raise InputError(f"{file} is not a neuralpolar {kind} file")
    if whole_number(f"{file}: version", header.get("version"), 1) > newest:
        raise InputError(
            f"{file} has {kind} format version {header.get('version')!r}, but this release reads "
            f"up to version {newest}; upgrade neuralpolar"
        )


def data_folder(name: str) -> Path:
    """A wheel carries `configs` and `checkpoints` inside the package; a checkout, beside it."""
    return _PACKAGE / name if (_PACKAGE / name).is_dir() else _PACKAGE.parent / name
