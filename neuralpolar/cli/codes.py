"""The `code` group: the codes that a command is given, or is asked to design."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from neuralpolar.checks import Config, InputError, as_list, whole_number
from neuralpolar.cli.job import keys_of
from neuralpolar.codes.crc import as_crc
from neuralpolar.codes.dependence import checked_convolution
from neuralpolar.codes.nr import BROADCAST_LENGTH, NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.splitting import Splitting
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.design.request import Request, requests
from neuralpolar.formats.code_file import load_code

_DEFAULTS = {"n": 1024, "order": "bit_reversed", "systematic": False}
_FORM = "crc", "order", "systematic", "convolution"
_FILE_KEYS = "format", "index_base", "index_order", "message_order", "column", "frozen_seed"
_NEEDS = {"guard_xi": "guard_n0", "scheme": "max_column_weight", "noise": "max_column_weight"}
_LEVEL_KEYS = "mean_power", "multilevel"
_SIZES = ("k", "rate", "target_fer")


def is_imported(config: Config) -> bool:
    """Whether `code.path` is another tool's file."""
    return config.get("format") is not None or str(config.get("path")).lower().endswith(".pc")


def is_given(config: Config) -> bool:
    """Whether the code needs no design."""
    return "link" in config or config.get("path") is not None


def _nr_code(config: Config) -> NRCode:
    if config.get("path") is not None:
        raise InputError("code=nr and code.path both give the code; leave one out")
    lengths = [config[key] for key in ("n", "length") if config[key] is not None]
    if len(lengths) > 1 or not (lengths or config["link"] == "broadcast"):
        raise InputError("code=nr needs the bits that are sent, in one of code.n and code.length")
    with keys_of("code", config):
        return NRCode(config["k"], [*lengths, BROADCAST_LENGTH][0], config["link"], config["rnti"])


def given_code(config: Config) -> PolarCode:
    """The 5G code, or the one in `code.path`. Any other key must agree with it."""
    if "link" in config:
        return _nr_code(config)
    from neuralpolar.readers.index_file import FORMATS, import_code

    path = str(config["path"])
    with keys_of("code", config):
        if is_imported(config):
            keys = *_FILE_KEYS, "n", "k", *_FORM
            options = {key: config[key] for key in keys if config.get(key) is not None}
            code = import_code(path, **options)
        else:
            if Path(path).suffix.lower() in (".txt", ".csv", ".tsv", ".mat", ".npy"):
                raise InputError(f"format is needed to say what {path} holds: {', '.join(FORMATS)}")
            code = load_code(path)
            if config["order"] not in (None, code.order) and type(code) is PolarCode:
                code = _changed(code, order=config["order"])
        wrapping, *others = _wrappings(config, code.n)
        if wrapping and is_imported(config) and not others:
            code = _changed(code, order=config["order"] or "bit_reversed", wrapping=wrapping)
        elif others or wrapping not in (None, code.wrapping):
            raise InputError(f"path fixes the code; leave out the keys of {wrapping}")
        crc = config["crc"] and (code.crc if is_imported(config) else as_crc(config["crc"]))
        convolution = checked_convolution(config.get("convolution"))
        wanted = config | {"crc": crc, "convolution": convolution}
    for key in "n", *_SIZES, *_FORM, "frozen_seed", "matching", "message_order", "mean_power":
        if wanted.get(key) is not None and wanted[key] != getattr(code, key, None):
            raise InputError(f"code.path fixes the code; leave out code.{key}={config[key]}")
    if config.get("interleaver") not in (None, "auto", code.interleaver is not None):
        raise InputError("code.path fixes the code; leave out code.interleaver")
    config["order"] = code.order
    return code


def _changed(code: PolarCode, **changes: Any) -> PolarCode:
    kept = "n", "info_set", "frozen_seed", "wrapping", "matching", "message_order", *_FORM
    changes["convolution"] = code.convolution and oct(code.convolution)
    form = {key: getattr(code, key) for key in (*kept, "interleaver", "constraints")}
    return PolarCode(**form | changes)


def wanted_codes(config: Config, **default_size: float) -> list[Request]:
    """One request for each length and wrapping. `default_size` applies if no size is given."""
    if "link" in config:
        raise InputError("the standard fixes a 5G code, so it needs no design; convert saves it")
    sizes = [key for key in _SIZES if config[key] is not None]
    if len(sizes) > 1:
        raise InputError(f"code.{sizes[0]} and code.{sizes[1]} both set the size; give only one")
    if not sizes:
        config.update(default_size)
    config |= {key: value for key, value in _DEFAULTS.items() if config[key] is None}
    for key in _FILE_KEYS:
        if config.get(key) is not None:
            raise InputError(f"code.{key} describes a file; add code.path=FILE")

    with keys_of("code", config):
        frames = config["design_frames"]
        frames = None if frames is None else whole_number("design_frames", frames, 1)
        keys = "n", *_SIZES, *_FORM, "matching", "shaping", "method", "interleaver", *_LEVEL_KEYS
        options: Config = {key: config[key] for key in keys if config.get(key) is not None}
        options |= {"k": config["k"], "list_size": config.get("list_size")}
        return requests(**options, frames=frames, wrapping=partial(_wrappings, config))


def _wrappings(config: Config, n: int) -> Sequence[Wrapping | None]:
    """Every combination of the keys' values."""
    for key, needed in _NEEDS.items():
        if config[key] is not None and config[needed] is None:
            raise InputError(f"{key} has no effect without code.{needed}")
    n0, bound = config["guard_n0"], config["max_column_weight"]
    if n0 is not None and bound is not None:
        raise InputError("guard_n0 and max_column_weight do not go together; give only one")
    if bound is not None:
        options = {key: config[key] for key in ("scheme", "noise") if config[key] is not None}
        return [Splitting(weight, **options) for weight in as_list("max_column_weight", bound)]
    if n0 is None:
        return [None]
    from neuralpolar.deletion.guard_bands import candidates

    return candidates(n, n0, config["guard_xi"])
