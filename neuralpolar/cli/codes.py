"""The `code` group: the codes that a command is given, or is asked to design."""

from pathlib import Path
from typing import Any

import numpy as np

from neuralpolar.checks import InputError, block_length, whole_number
from neuralpolar.cli.channels import Link, title
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job, as_list, keys_of
from neuralpolar.cli.wrappings import wrappings
from neuralpolar.codes.crc import as_crc
from neuralpolar.codes.polar import PolarCode
from neuralpolar.design.designer import Design, search
from neuralpolar.design.request import Request, message_sizes
from neuralpolar.formats.code_file import load_code
from neuralpolar.models import Model
from neuralpolar.readers.index_file import FORMATS, import_code
from neuralpolar.recordings.capture import Capture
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


def run_design(
    job: Job, options: list[Request], label: str, model: Model, link: Link
) -> list[Design]:
    """A design for each of the options, the best first."""
    source, generator = link.parts.design, job.generator(Purpose.DESIGN)
    with (
        progress(f"designing for {label}, N = {options[0].n}") as show,
        source.seeded_by(generator),
    ):
        found = search(model, source, options, generator, show)
    if isinstance(link.channel, Capture):
        check_informative(found[0], link)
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
        wrapping, *others = wrappings(config, code.n)
        if wrapping and is_imported(config) and not others:
            order, seed = config["order"] or "bit_reversed", code.frozen_seed
            options: dict[str, Any] = {"systematic": code.systematic, "wrapping": wrapping}
            code = PolarCode(code.n, code.info_set, order, code.crc, seed, **options)
        elif others or wrapping not in (None, code.wrapping):
            raise InputError(f"path fixes the code; leave out the keys of {wrapping}")
        wanted = config | {"crc": as_crc(config["crc"])}
    for key in "n", "k", "rate", "target_fer", "crc", "order", "frozen_seed", "systematic":
        if wanted.get(key) is not None and wanted[key] != getattr(code, key, None):
            raise InputError(f"code.path fixes the code; leave out code.{key}={config[key]}")
    config["order"] = code.order
    return code


def requests(config: dict[str, Any], **default_size: float) -> list[Request]:
    """One request for each length and wrapping. `default_size` applies if no size is given."""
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
        ks = [k if k is None else whole_number("k", k) for k in as_list("k", config["k"])]
        count = max(len(lengths), len(ks))
        if {len(lengths), len(ks)} - {1, count}:
            raise InputError(f"k={ks} needs one value for each of the lengths {lengths}")
        found = []
        for n, k in zip(lengths * (count // len(lengths)), ks * (count // len(ks)), strict=True):
            own = message_sizes(n, k, config["rate"], wrappings(config, n))
            found += [Request.checked(n, own[choice], target, *others, choice) for choice in own]
        return found
