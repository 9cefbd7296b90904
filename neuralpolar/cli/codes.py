"""The `code` group: the codes that a command is asked to design."""

from typing import Any

from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError, block_length, probability, whole_number
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job, as_list, keys_of
from neuralpolar.design.monte_carlo import Design, Request, design
from neuralpolar.models import Model
from neuralpolar.seeds import Purpose

_DEFAULT_LENGTH = 1024
_SIZES = ("k", "rate", "target_fer")


def run_design(job: Job, request: Request, label: str, model: Model, source: Source) -> Design:
    with progress(f"designing for {label}, N = {request.n}") as show:
        return design(model, source, request, job.generator(Purpose.DESIGN), show)


def requests(config: dict[str, Any], **default_size: float) -> list[Request]:
    """One request for each length. `default_size` applies if no size is given."""
    sizes = [key for key in _SIZES if config[key] is not None]
    if len(sizes) > 1:
        raise InputError(f"code.{sizes[0]} and code.{sizes[1]} both set the size; give only one")
    if not sizes:
        config.update(default_size)
    if config["n"] is None:
        config["n"] = _DEFAULT_LENGTH

    with keys_of("code", config):
        lengths = [block_length("n", n) for n in as_list("n", config["n"])]
        frames, target = config["design_frames"], config["target_fer"]
        frames = None if frames is None else whole_number("design_frames", frames, 1)
        others = config["crc"], config["order"], frames, config["list_size"], config["shaping"]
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
