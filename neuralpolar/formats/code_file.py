"""Codes as JSON."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.checks import Config, InputError, one_of
from neuralpolar.codes.crc import as_crc
from neuralpolar.codes.nr import NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.decoding.multilevel_code import MultilevelCode
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.files import (
    PathLike,
    check_format,
    existing_file,
    read_json,
    write_atomically,
    write_new,
)
from neuralpolar.models.levels import Levels

VERSION = 6
_FIELDS = ("n", "info_set", "order", "crc", "frozen_seed")
_SHAPING_FIELDS = ("process", "shaping", "shaping_set")
_NR_FIELDS = ("link", "k", "length", "rnti")
_WRAPPINGS = {"guard_bands": "neuralpolar:GuardBands", "splitting": "neuralpolar:Splitting"}


def save_code(code: PolarCode, path: PathLike, *, overwrite: bool = False) -> None:
    """Write everything that an encoder and a decoder must agree on."""
    write_new(path, _text(code).encode(), overwrite)


def digest(code: PolarCode) -> str:
    """A few characters that tell one code from another."""
    return hashlib.sha256(_text(code).encode()).hexdigest()[:12]


def _text(code: PolarCode) -> str:
    content = {"format": "neuralpolar-code", **_content(code)}
    lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in content.items())
    return f"{{\n{lines}\n}}\n"


def _content(code: PolarCode) -> Config:
    if isinstance(code, NRCode):
        return {"version": 4} | {field: getattr(code, field) for field in _NR_FIELDS}
    content: Config = {
        "version": 1,
        "n": code.n,
        "k": code.k,
        "order": code.order,
        "crc": hex(code.crc.polynomial) if code.crc else None,
        "frozen_seed": code.frozen_seed,
        "info_set": code.info_set,
    }
    shaped = code if isinstance(code, ShapedCode) else None
    if shaped:
        content |= {"process": code.process.table, "shaping": shaped.shaping}
        content["shaping_set"] = shaped.shaping_set
    # A release that would overlook these must refuse the file.
    if code.systematic:
        content |= {"version": 2, "systematic": True}
    if code.wrapping:
        wrapping = {"kind": code.wrapping.kind, **vars(code.wrapping)}
        content |= {"version": 2, "wrapping": wrapping}
    if shaped and (shaped.strict or code.process.start is not None):
        content |= {"version": 3, "strict": shaped.strict, "start": code.process.start}
    if code.matching or code.convolution:
        polynomial = code.convolution and oct(code.convolution)
        content |= {"version": 4, "matching": code.matching, "convolution": polynomial}
    if code.message_order != "natural":
        content |= {"version": 5, "message_order": code.message_order}
    if code.interleaver is not None:
        content |= {"version": 5, "interleaver": code.interleaver}
    if code.constraints:
        sums = [[*earlier, index] for index, earlier in code.constraints.items()]
        content |= {"version": 6, "constraints": sums}
    if isinstance(code, MultilevelCode):
        content |= {"version": 6, "levels": dataclasses.asdict(code.levels)}
        content |= {"shaping_set": code.shaping_set, "shaping_paths": code.shaping_paths}
    if code.spare_bits:
        content |= {"version": 6, "spare_bits": code.spare_bits}
    return content


def load_code(path: PathLike) -> PolarCode:
    """Read a code written by `save_code` or by the `design` command.

    Examples:
        >>> npl.save_code(npl.PolarCode(8, [3, 5, 6, 7]), "code.json")
        >>> npl.load_code("code.json").k
        4
    """
    file = existing_file(path, "code")
    content = read_json(file, "code")
    check_format(file, content, "code", VERSION)
    is_shaped = "levels" not in content and any(field in content for field in _SHAPING_FIELDS)
    fields: tuple[str, ...] = _FIELDS + _SHAPING_FIELDS if is_shaped else _FIELDS
    fields = _NR_FIELDS if "link" in content else fields
    if missing := [field for field in (*fields, "k") if field not in content]:
        raise InputError(f"{file} lacks {', '.join(missing)}")
    try:
        arguments = {field: content[field] for field in fields}
        if "link" in content:
            return NRCode(**arguments)
        arguments["systematic"] = content.get("systematic", False)
        arguments["wrapping"] = _wrapping(content.get("wrapping"))
        arguments["crc"] = as_crc(arguments["crc"], has_leading_term=True)
        later = {"strict": content.get("strict", False), "start": content.get("start")}
        later["spare_bits"] = content.get("spare_bits", 0)
        plain = {key: content.get(key) for key in ("matching", "convolution")}
        plain |= {key: content[key] for key in content.keys() & {"message_order", "interleaver"}}
        plain["constraints"] = _constraints(content.get("constraints"))
        if is_shaped and any(value is not None for value in plain.values()):
            raise InputError(
                "a shaped code has no matching, precoding, message_order or interleaver"
            )
        code: PolarCode
        if "levels" in content:
            code = _multilevel(content, arguments | plain)
        else:
            code = _shaped(**arguments, **later) if is_shaped else PolarCode(**arguments, **plain)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if code.k != content["k"]:
        raise InputError(f"{file} says k={content['k']!r}, but its info_set carries {code.k} bits")
    return code


def _constraints(stored: Any) -> Config | None:
    try:
        return stored and {indices[-1]: indices[:-1] for indices in stored}
    except (TypeError, LookupError):
        raise InputError("constraints is not a list of lists of indices") from None


def _wrapping(stored: object) -> Wrapping | None:
    if stored is None:
        return None
    fields = dict(stored) if isinstance(stored, dict) else {}
    kind = resolve_name(_WRAPPINGS[one_of("wrapping.kind", fields.pop("kind", None), _WRAPPINGS)])
    if stray := set(fields) ^ {field.name for field in dataclasses.fields(kind)}:
        raise InputError(f"wrapping.{min(stray)} is unknown or missing")
    return kind(**fields)


def _multilevel(content: Config, arguments: Config) -> MultilevelCode:
    one_of("order", arguments.pop("order"), ["bit_reversed"])
    arguments |= {key: content.get(key) for key in ("shaping_set", "shaping_paths")}
    others = "systematic", "wrapping", "constraints", "message_order"
    if stray := [key for key in others if arguments.pop(key, None)]:
        raise InputError(f"a multilevel code has no {stray[0]}")
    try:
        return MultilevelCode(levels=Levels(**content["levels"]), **arguments)
    except TypeError:
        raise InputError("levels needs labels, axes, costs, price and mean_power") from None


def _shaped(order: Any, process: Any, start: Any, systematic: Any, **others: Any) -> ShapedCode:
    if systematic:
        raise InputError("a shaped code cannot be systematic")
    one_of("order", order, ["bit_reversed"])
    return ShapedCode(process=InputProcess(process, start), **others)


def save_reliability_order(ranking: Sequence[int], path: PathLike) -> None:
    """Write the indices of u, the best first, as a .pc file of AFF3CT."""
    write_atomically(path, f"{len(ranking)}\nawgn\n*\n{' '.join(map(str, ranking))}\n")
