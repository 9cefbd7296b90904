"""Reading and writing whole files safely."""

import csv
import io
import json
import os
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from neuralpolar.checks import InputError

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike, kind: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r} is not the path of a {kind} file")
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file} is a folder, not a {kind} file")
    if not file.exists():
        raise InputError(f"{kind} file {file} does not exist")
    return file


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Leave `path` either as it was or complete, whenever the process dies."""
    file = Path(path).expanduser()
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f".{file.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: PathLike, content: Any) -> None:
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue())


def check_format(file: Path, header: Any, kind: str, newest: int) -> None:
    """Check the "format" and "version" entries that every stored file carries."""
    if not isinstance(header, dict) or header.get("format") != f"neuralpolar-{kind}":
        raise InputError(f"{file} is not a neuralpolar {kind} file")
    if type(header.get("version")) is not int or header["version"] < 1:
        raise InputError(f"{file} has version {header.get('version')!r}; expected a whole number")
    if header["version"] > newest:
        raise InputError(
            f"{file} has {kind} format version {header.get('version')!r}, but this release reads "
            f"up to version {newest}; upgrade neuralpolar"
        )
