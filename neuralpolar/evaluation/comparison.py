"""Measured error rates with what they were measured on, as objects and as plain values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import torch

from neuralpolar.channels import AWGN
from neuralpolar.channels.base import is_built_in
from neuralpolar.channels.sources import filled
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.codes.polar import PolarCode, reencoded
from neuralpolar.display import table
from neuralpolar.equalisers.receiver import labels_of
from neuralpolar.evaluation.error_rates import ErrorCount
from neuralpolar.formats.descriptions import title
from neuralpolar.formats.migrations import upgraded_comparison

# What describes a wrapping or a shaped code's power, and its heading in a table.
_EXTRAS = {
    "wrapping": "wrapping",
    "length": "sent",
    "rate": "rate",
    "unadjusted_rate": "K/N",
    "adjusted_ebn0_db": "Eb/N0",
    "unadjusted_ebn0_db": "at K/N",
    "mean_power": "power",
    "adjusted_esn0_db": "Es/N0",
}
METRICS = {"fer": "Frame error rate", "ber": "Bit error rate", "time": "Time per frame (ms)"}
_WHOLE = ("n", "k", "list_size", "frames", "frame_errors", "bit_errors")


@dataclass(frozen=True)
class Share:
    """Which frames were counted: a part of a recording, or those of a generator's state."""

    recording: str | None
    stream: str = ""
    start: float = 0
    stop: float = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class ErrorRate(ErrorCount):
    """The errors of one decoder with one code on one channel.

    Attributes:
        fer (float): The share of frames whose message was wrong.
        fer_interval (tuple[float, float]): Its 95 % Clopper-Pearson interval.
        ber (float): The share of message bits that were wrong.
        frames (int): With `frame_errors` and `bit_errors`, the counts behind those.
        seconds (float): The time that decoding alone took.
        decoder: "sc", "segmented", "sct", "equalised", "bp", "ldpc", "neural", or "model" for
            your own.
        label: Its name in tables and plots.
        n: The block length; `k` is the number of message bits.
        list_size: The paths kept.
        channel: The channel's parameters.
        digest: A few characters that tell one code from another.
        extras: With guard bands or a sparse generator: the bits sent, and the rates. For a
            shaped code on a constellation: its words' `mean_power`, and the ratios that they meet.
        backend: What decoded the frames: "torch", "numba", "cuda" or "sionna". Several are joined
            by "+". It is empty for a result that was stored without one.
        crc_length: The bits of the code's CRC.
    """

    decoder: str
    label: str
    n: int
    list_size: int
    channel: Config
    digest: str
    extras: Config
    backend: str = field(default="", compare=False)
    crc_length: int = field(default=0, compare=False)
    _shares: tuple[Share, ...] = field(default=(), compare=False)

    def __add__(self, other: ErrorCount) -> "ErrorRate":
        """Only counts of one code, channel and kind of decoder add up."""
        if not isinstance(other, ErrorRate):
            return super().__add__(other)
        self._check_adds(other)
        backend = "+".join(sorted({*self.backend.split("+"), *other.backend.split("+")} - {""}))
        shares = self._shares + other._shares
        return replace(super().__add__(other), backend=backend, _shares=shares)

    def _check_adds(self, other: "ErrorRate") -> None:
        kinds = {"digest": "codes", "channel": "channels", "decoder": "decoders"}
        for name, what in (kinds | {"list_size": "list sizes"}).items():
            if (ours := vars(self)[name]) != (theirs := vars(other)[name]):
                raise InputError(f"counts of two {what} do not add up: {ours} and {theirs}")
        for ours, theirs in product(self._shares, other._shares):
            if ours.recording != theirs.recording:
                raise InputError("counts of two recordings do not add up; report each of them")
            overlaps = ours.start < theirs.stop and theirs.start < ours.stop
            if overlaps and ours.stream == theirs.stream:
                raise InputError("these counts share their frames; give each another shard or seed")

    def __repr__(self) -> str:
        return (
            f"{self.label}, N = {self.n}, K = {self.k}, L = {self.list_size}: FER {self.fer:.3g} "
            f"({self.frame_errors}/{self.frames}; 95 % interval {_interval(self)}), "
            f"BER {self.ber:.2g}" + f", backend {self.backend}" * bool(self.backend)
        )


@dataclass(frozen=True, repr=False)
class Comparison(Sequence[ErrorRate]):
    """What `compare` measured: a sequence of `ErrorRate`, which prints as a table.

    Attributes:
        rows: The finished points.
        swept: The channel parameter that varies, if any.
        is_complete: False if the run, or one of the shards, has points left to do.
    """

    rows: tuple[ErrorRate, ...]
    swept: str | None
    settings: Config = field(compare=False)
    unfinished: ErrorRate | None = None
    is_complete: bool = field(default=True, compare=False)

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        lines = [self._line(row) for row in self.rows]
        if cut := self.unfinished:
            lines.append(self._line(cut) | {"decoder": f"{cut.label} (unfinished)"})
        caveat = "" if self.is_complete else " (incomplete)"
        return table(title(self.settings["channel"]) + caveat, lines)

    def records(self) -> list[Config]:
        """One dictionary a point, with the columns of results.csv, as `pandas.DataFrame` takes."""
        rows = as_result(self)["results"]
        for row in rows:
            row["fer_low"], row["fer_high"] = row.pop("fer_interval")
        return rows

    def _line(self, row: ErrorRate) -> dict[str, str]:
        extras = {
            _EXTRAS[name]: f"{value:.3g}" if isinstance(value, float) else str(value)
            for name, value in row.extras.items()
        }
        return {
            "decoder": row.label,
            **({self.swept: _shown(row.channel[self.swept])} if self.swept else {}),
            "N": str(row.n),
            "K": str(row.k),
            **extras,
            "L": str(row.list_size),
            "errors/frames": f"{row.frame_errors}/{row.frames}",
            "FER": f"{row.fer:.3g}",
            "95 % interval": _interval(row),
            "BER": f"{row.ber:.2g}",
            "frames/s": f"{row.frames / row.seconds:,.0f}",
            "backend": row.backend,
        }


def as_result(comparison: Comparison) -> Config:
    """The content of result.json."""
    key, cut = comparison.swept, comparison.unfinished

    def plain(row: ErrorRate) -> Config:
        names = "decoder", "label", *_WHOLE, "fer", "ber", "fer_interval"
        record = {name: getattr(row, name) for name in names}
        record |= {"frames_per_second": row.frames / row.seconds, "backend": row.backend}
        record |= row.extras
        swept = {f"channel.{key}" if key in record else key: row.channel[key]} if key else {}
        return record | swept

    rows, codes = list(map(plain, comparison)), [row.digest for row in comparison]
    crcs = [row.crc_length for row in comparison]
    result = {"results": rows, "codes": codes, "crc_lengths": crcs, "swept": key}
    result["complete"] = comparison.is_complete
    return result | ({"unfinished": plain(cut)} if cut else {})


def from_result(result: Config, settings: Config) -> Comparison:
    """Read the finished points of a result.json, the reverse of `as_result`."""
    result = upgraded_comparison(result)
    key, rows, crcs = result["swept"], [], result["crc_lengths"]
    for row, digest, crc in zip(result["results"], result["codes"], crcs, strict=True):
        swept = {key: row.get(f"channel.{key}", row.get(key))} if key else {}
        fields: Config = {name: whole_number(name, row[name]) for name in _WHOLE}
        fields |= {name: row[name] for name in ("decoder", "label")}
        has_extras = "wrapping" in row or ("mean_power" in row and key != "mean_power")
        names = [name for name in _EXTRAS if name in row and has_extras]
        fields["extras"] = {name: row[name] for name in names}
        fields["backend"] = str(row["backend"])
        fields["crc_length"] = whole_number("crc_lengths", crc)
        fields["seconds"] = row["frames"] / row["frames_per_second"]
        rows.append(ErrorRate(**fields, channel=settings["channel"] | swept, digest=digest))
    return Comparison(tuple(rows), key, settings, None, bool(result["complete"]))


def sending_report(code: PolarCode, channel: object) -> Config:
    """A shaped code's true power, or a wrapped code's rates with and without its extra bits."""
    if code.is_shaped and code.wrapping is None:
        return _power_report(code, channel)
    if code.wrapping is None:
        return {}
    rates = [code.rate, code.k / code.n]
    values: list[object] = [str(code.wrapping), code.length, *rates]
    if isinstance(channel, AWGN):
        values += [-10 * math.log10(2 * r * channel.noise_var) if r else None for r in rates]
    return dict(zip(_EXTRAS, values, strict=False))


def _power_report(code: PolarCode, channel: Any) -> Config:
    power, points = code.mean_power, channel.known_points() if is_built_in(channel) else None
    if points is not None and code.process:
        messages = np.random.default_rng(0).integers(2, size=(1 + 2**18 // code.n, code.k))
        width = len(points).bit_length() - 1
        words = filled(reencoded(code, torch.from_numpy(messages), None), width)
        power = float(points.cpu()[labels_of(words, width)].abs().square().mean())
    if not power or not is_built_in(channel) or not code.k:
        return {"mean_power": power} if power else {}
    sender = channel.for_input(code.process) if code.process else channel.at_power(power)
    ratio = power / sender.noise_var / (1 if channel.layout.is_complex else 2)
    bits = code.rate * channel.layout.bits_per_symbol
    ratios = {"adjusted_esn0_db": ratio, "adjusted_ebn0_db": ratio / bits}
    return {"mean_power": power} | {name: 10 * math.log10(ratios[name]) for name in ratios}


def _shown(value: object) -> str:
    return f"{value:g}" if type(value) in (int, float) else str(value)


def _interval(row: ErrorRate) -> str:
    return "{:.2g} to {:.2g}".format(*row.fer_interval)
