"""The `code` group: the codes that a command is asked to design."""

from dataclasses import dataclass
from typing import Any

from neuralpolar.channels.sources import Source
from neuralpolar.checks import (
    InputError,
    block_length,
    one_of,
    positive_number,
    probability,
    whole_number,
)
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job, as_list, keys_of
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.transform import ORDERS
from neuralpolar.design.monte_carlo import Design, carried_bits, design
from neuralpolar.models import Model
from neuralpolar.seeds import Purpose

_DEFAULT_LENGTH = 1024
_SIZES = ("k", "rate", "target_fer")


@dataclass(frozen=True)
class Request:
    n: int
    k: int | None
    target_fer: float | None
    crc: CRC | None
    order: str
    frames: int | None

    @property
    def rate(self) -> float | None:
        return None if self.k is None else self.k / self.n

    def design(self, job: Job, label: str, model: Model, source: Source) -> Design:
        with progress(f"designing for {label}, N = {self.n}") as show:
            return design(
                model,
                source,
                self.n,
                self.k,
                self.target_fer,
                self.crc,
                self.order,
                self.frames,
                job.generator(Purpose.DESIGN),
                show,
            )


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
        crc, order = as_crc(config["crc"]), one_of("order", config["order"], ORDERS)
        frames, target = config["design_frames"], config["target_fer"]
        frames = None if frames is None else whole_number("design_frames", frames, 1)
        if target is not None:
            target = positive_number("target_fer", target, 1)
            return [Request(n, None, target, crc, order, frames) for n in lengths]

        if config["k"] is None:
            ks = [round(n * probability("rate", config["rate"])) for n in lengths]
        else:
            ks = [whole_number("k", k) for k in as_list("k", config["k"])]
        count = max(len(lengths), len(ks))
        if {len(lengths), len(ks)} - {1, count}:
            raise InputError(f"k={ks} needs one value for each of the lengths {lengths}")
        pairs = list(zip(lengths * (count // len(lengths)), ks * (count // len(ks)), strict=True))
        for n, k in pairs:
            carried_bits("k", k, n, crc)
        return [Request(n, k, None, crc, order, frames) for n, k in pairs]
