"""The `channel` group: simulators, captures, and parameters given as lists."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

from neuralpolar import channels
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Parts, Simulation
from neuralpolar.checks import InputError, whole_number
from neuralpolar.cli.job import Job, as_list
from neuralpolar.cli.targets import check_harmless, create, parameters
from neuralpolar.recordings.capture import Capture

_CAPTURE = "neuralpolar.recordings.capture_file.load_capture"
BUILT_IN = {_CAPTURE, *(f"neuralpolar.channels.{name}" for name in channels.__all__)}
_NUMBERS = {"int", "float", "int | None", "float | None"}


@dataclass(frozen=True)
class Link:
    """A configured channel: the simulator or capture, and the samples that it gives each stage."""

    config: dict[str, Any]
    channel: Any
    parts: Parts

    @property
    def process(self) -> InputProcess | None:
        return self.parts.test.process

    def with_input(self, process: InputProcess | None) -> "Link":
        if process == self.process:
            return self
        self.check_simulated()
        source = Simulation(self.channel, process)
        return Link(self.config, self.channel, Parts(source, source, source))

    def check_simulated(self) -> None:
        if isinstance(self.channel, Capture):
            raise InputError("a capture's bits are already sent; it allows only input=uniform")

    def provenance(self) -> dict[str, Any]:
        if not isinstance(self.channel, Capture):
            return {"channel": self.config}
        seen = self.channel.spans["design"][1]
        return {"channel": self.config, "capture": self.channel.fingerprint, "symbols_seen": seen}

    def is_described_by(self, provenance: dict[str, Any]) -> bool:
        if isinstance(self.channel, Capture):
            return provenance.get("capture") == self.channel.fingerprint
        return provenance.get("channel") == self.config

    def check_unseen_by(self, name: str, provenance: dict[str, Any]) -> None:
        """Refuse to test a model on a part of the capture that went into it."""
        if isinstance(self.channel, Capture) and self.is_described_by(provenance):
            seen = whole_number("symbols_seen", provenance.get("symbols_seen", 0))
            first = self.channel.spans["test"][0]
            if first < seen:
                raise InputError(
                    f"{name} has seen this capture's first {seen} symbols, but the test part "
                    f"starts at {first}; use the channel.split that it was trained with"
                )


def open_link(config: dict[str, Any], code_rate: float | None = None) -> Link:
    extras = {"rate": code_rate} if needs_code_rate(config) else {}
    channel = create("channel", config, **extras)
    if isinstance(channel, Capture):
        if config.get("delay") == "auto":
            config["delay"] = channel.reading["delay"]
            print(_described(channel.reading), flush=True)
        return Link(config, channel, channel.parts)
    source = Simulation(channel)
    return Link(config, channel, Parts(source, source, source))


def _described(reading: dict[str, Any]) -> str:
    labels = ", with Gray labels" if reading["points"] else ""
    delay = reading["delay"]
    return (
        f"capture: {reading['symbols']} symbols of {reading['bits_per_symbol']} bit(s){labels}, "
        f"{reading['samples_per_symbol']} sample(s) each; "
        + (f"corrected a delay of {delay} sample(s)" if delay else "no delay")
        + "".join(f"; {other} fits as well" for other in reading["equally_good_delays"])
    )


def needs_code_rate(config: dict[str, Any]) -> bool:
    return config.get("ebn0_db") is not None and config.get("rate", 1) is None


def adopt_channel(job: Job, name: str, provenance: dict[str, Any]) -> None:
    """Unless the user chose a channel, take the one that a stored model was trained on."""
    stored = provenance.get("channel")
    if not isinstance(stored, dict):
        return
    if not job.was_given("channel"):
        check_harmless(name, "channel", stored, BUILT_IN)
        job.config["channel"] = dict(stored)
    elif "delay" in (chosen := job.config["channel"]) and not job.was_given("channel.delay"):
        # A model needs the recording lined up as it was in training.
        is_same = stored.get("path") == chosen["path"] or "delay" not in stored
        if stored.get("_target_") == chosen["_target_"] == _CAPTURE and is_same:
            chosen["delay"] = whole_number("delay", stored.get("delay", 0), -(2**62))


def warn_if_foreign(name: str, provenance: dict[str, Any], link: Link) -> None:
    stored = provenance.get("channel")
    if isinstance(stored, dict) and stored.get("_target_") != link.config["_target_"]:
        warnings.warn(
            f"{name} was trained on {title(stored)}, not on {title(link.config)}", stacklevel=2
        )


def swept_key(config: dict[str, Any]) -> str | None:
    """The parameter that takes a number, but was given a list."""
    swept = [
        name
        for name, parameter in parameters("channel", config).items()
        if isinstance(config.get(name), list)
        and (
            isinstance(parameter.default, int | float)
            or inspect.formatannotation(parameter.annotation).strip("'") in _NUMBERS
        )
        and as_list(f"channel.{name}", config[name])
    ]
    if len(swept) > 1:
        raise InputError(
            f"channel.{swept[0]} and channel.{swept[1]} are both lists; sweep one of them, "
            "and the other with --multirun"
        )
    return next(iter(swept), None)


def title(config: dict[str, Any]) -> str:
    """Such as "ISI, memory=2, noise_var=0.5"."""
    if config.get("_target_") == _CAPTURE:
        return f"capture {config.get('path')}"
    numbers = [f"{key}={value:g}" for key, value in config.items() if type(value) in (int, float)]
    return ", ".join([str(config.get("_target_")).rpartition(".")[2], *numbers])
