"""Codes as JSON."""

import json
from typing import Any

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.checks import InputError, first_line, one_of
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.io.files import PathLike, check_format, existing_file, write_atomically

VERSION = 1
_FIELDS = ("n", "info_set", "order", "crc", "frozen_seed")
_SHAPING_FIELDS = ("process", "shaping", "shaping_set")


def save_code(code: PolarCode, path: PathLike) -> None:
    """Write everything that an encoder and a decoder must agree on."""
    content: dict[str, Any] = {
        "format": "neuralpolar-code",
        "version": VERSION,
        "n": code.n,
        "k": code.k,
        "order": code.order,
        "crc": hex(code.crc.polynomial) if code.crc else None,
        "frozen_seed": code.frozen_seed,
        "info_set": code.info_set,
    }
    if isinstance(code, ShapedCode):
        content |= {
            "process": code.process.table,
            "shaping": code.shaping,
            "shaping_set": code.shaping_set,
        }
    lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in content.items())
    write_atomically(path, f"{{\n{lines}\n}}\n")


def load_code(path: PathLike) -> PolarCode:
    """Read a code written by `save_code` or by the `design` command."""
    file = existing_file(path, "code")
    try:
        content = json.loads(file.read_bytes())  # from bytes, json detects UTF-8, -16 and -32
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {first_line(error)}") from None
    check_format(file, content, "code", VERSION)
    is_shaped = any(field in content for field in _SHAPING_FIELDS)
    fields = _FIELDS + _SHAPING_FIELDS if is_shaped else _FIELDS
    if missing := [field for field in (*fields, "k") if field not in content]:
        raise InputError(f"{file} lacks {', '.join(missing)}")
    try:
        given = {field: content[field] for field in fields}
        code = _shaped(**given) if is_shaped else PolarCode(**given)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if code.k != content["k"]:
        raise InputError(f"{file} says k={content['k']!r}, but its info_set carries {code.k} bits")
    return code


def _shaped(order: Any, process: Any, **others: Any) -> ShapedCode:
    one_of("order", order, ["bit_reversed"])
    return ShapedCode(process=InputProcess(process), **others)
