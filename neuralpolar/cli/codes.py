"""The `code` group: the codes that a command is given, or is asked to design."""

from pathlib import Path
from typing import Any

import numpy as np

from neuralpolar.channels.capture import Capture
from neuralpolar.checks import InputError, block_length, probability, whole_number
from neuralpolar.cli.channels import Link, title
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job, as_list, keys_of
from neuralpolar.codes.crc import as_crc
from neuralpolar.codes.polar import PolarCode
from neuralpolar.design.designer import Design, design
from neuralpolar.design.request import Request
from neuralpolar.io.code_file import load_code
from neuralpolar.io.index_file import FORMATS, import_code
from neuralpolar.models import Model
from neuralpolar.seeds import Purpose

_DEFAULTS = {"n": 1024, "order": "bit_reversed", "systematic": False}
_IMPORT_KEYS = (
    "format",
    "n",
    "k",
    "index_base",
    "column",
    "order",
    "crc",
    "frozen_seed",
    "systematic",
)
_SIZES = ("k", "rate", "target_fer")


def run_design(job: Job, request: Request, label: str, model: Model, link: Link) -> Design:
    source, generator = link.parts.design, job.generator(Purpose.DESIGN)
    with progress(f"designing for {label}, N = {request.n}") as show, source.seeded_by(generator):
        found = design(model, source, request, generator, show)
    if isinstance(link.channel, Capture):
        check_informative(found, link)
    return found


def check_informative(found: Design, link: Link) -> None:
    # Chance alone gives a recording's symbols a little, as they are drawn again and again.
    least = 1e-7 + 10 / link.parts.design.frames_available(1)
    if found.information.mean() < least and np.exp(found.bit_channels.log_error).mean() > 0.45:
        raise InputError(
            f"on {title(link.config)}, y carries no information on x that the decoder finds, so "
            "no code would work; check the channel, or a capture's columns and delay"
        )


def is_imported(config: dict[str, Any]) -> bool:
    """Whether `code.path` is another tool's file."""
    return config["format"] is not None or str(config["path"]).lower().endswith(".pc")


def given_code(config: dict[str, Any]) -> PolarCode:
    """The code in `code.path`. Any other key must agree with it."""
    path = str(config["path"])
    with keys_of("code", config):
        if is_imported(config):
            given = {key: config[key] for key in _IMPORT_KEYS if config[key] is not None}
            code = import_code(path, **given)
        else:
            if Path(path).suffix.lower() in (".txt", ".csv", ".tsv", ".mat", ".npy"):
                raise InputError(f"format is needed to say what {path} holds: {', '.join(FORMATS)}")
            code = load_code(path)
        wanted = config | {"crc": as_crc(config["crc"])}
    for key in "n", "k", "rate", "target_fer", "crc", "order", "frozen_seed", "systematic":
        if wanted.get(key) is not None and wanted[key] != getattr(code, key, None):
            raise InputError(f"code.path fixes the code; leave out code.{key}={config[key]}")
    config["order"] = code.order
    return code


def requests(config: dict[str, Any], **default_size: float) -> list[Request]:
    """One request for each length. `default_size` applies if no size is given."""
    sizes = [key for key in _SIZES if config[key] is not None]
    if len(sizes) > 1:
        raise InputError(f"code.{sizes[0]} and code.{sizes[1]} both set the size; give only one")
    if not sizes:
        config.update(default_size)
    config |= {key: value for key, value in _DEFAULTS.items() if config[key] is None}
    for key in "format", "index_base", "column", "frozen_seed":
        if config.get(key) is not None:
            raise InputError(f"code.{key} describes a file; add code.path=FILE")

    with keys_of("code", config):
        lengths = [block_length("n", n) for n in as_list("n", config["n"])]
        frames, target = config["design_frames"], config["target_fer"]
        frames = None if frames is None else whole_number("design_frames", frames, 1)
        others = (
            config["crc"],
            config["order"],
            frames,
            config["list_size"],
            config["shaping"],
            config["method"],
            config["systematic"],
        )
        if target is not None:
            return [Request.checked(n, None, target, *others) for n in lengths]

        if config["k"] is None:
            ks = [round(n * probability("rate", config["rate"])) for n in lengths]
        else:
            ks = [whole_number("k", k) for k in as_list("k", config["k"])]
        count = max(len(lengths), len(ks))
        if {len(lengths), len(ks)} - {1, count}:
            raise InputError(f"k={ks} needs one value for each of the lengths {lengths}")
        pairs = zip(lengths * (count // len(lengths)), ks * (count // len(ks)), strict=True)
        return [Request.checked(n, k, None, *others) for n, k in pairs]
