"""Codes as JSON."""

import json

from neuralpolar.checks import InputError, first_line
from neuralpolar.codes.polar import PolarCode
from neuralpolar.io.files import PathLike, check_format, existing_file, write_atomically

VERSION = 1
_FIELDS = ("n", "info_set", "order", "crc", "frozen_seed")


def save_code(code: PolarCode, path: PathLike) -> None:
    """Write everything that an encoder and a decoder must agree on."""
    content = {
        "format": "neuralpolar-code",
        "version": VERSION,
        "n": code.n,
        "k": code.k,
        "order": code.order,
        "crc": hex(code.crc.polynomial) if code.crc else None,
        "frozen_seed": code.frozen_seed,
        "info_set": code.info_set,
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
    if missing := [field for field in (*_FIELDS, "k") if field not in content]:
        raise InputError(f"{file} lacks {', '.join(missing)}")
    try:
        code = PolarCode(**{field: content[field] for field in _FIELDS})
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if code.k != content["k"]:
        raise InputError(f"{file} says k={content['k']!r}, but its info_set carries {code.k} bits")
    return code
