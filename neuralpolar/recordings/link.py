"""A simulator, a user's function or a capture, in the one form that workflows take."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from neuralpolar import channels
from neuralpolar.channels.base import arguments_of, plain_values
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Parts, Simulation
from neuralpolar.checks import InputError, whole_number
from neuralpolar.recordings.capture import FROM_ARRAYS, FROM_FILE, Capture

# Stored models and users' configs may name the reader thus. It took no delay unless told.
_FORMER_READER = "neuralpolar.io.capture_file.load_capture"


@dataclass(frozen=True)
class Link:
    """A channel, its description in the form of the `channel` config group, and its samples."""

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

    def lined_up_for(self, model: Any) -> Parts:
        """The samples behind the model's own front end."""
        if not isinstance(self.channel, Capture):
            return self.parts
        lined = self.channel.lined_up_for(model)
        return self.parts if lined is self.channel.lined_up else lined.parts()

    def seen_by(self, model: Any) -> tuple[Any, Parts]:
        """The model to walk, and its samples. A recording is equalised before it is cut up."""
        equaliser = getattr(model, "equaliser", None)
        if not equaliser or not isinstance(self.channel, Capture):
            return model, self.lined_up_for(model)
        return equaliser.passed_over(model), self.channel.parts_for(model)

    def check_simulated(self) -> None:
        if isinstance(self.channel, Capture):
            raise InputError("a capture's bits are already sent; it allows only input=uniform")

    def provenance(self) -> dict[str, Any]:
        if not isinstance(self.channel, Capture):
            return {"channel": self.config}
        seen = self.channel.lined_up.spans["design"][1]
        return {"channel": self.config, "capture": self.channel.fingerprint, "symbols_seen": seen}

    def is_described_by(self, provenance: dict[str, Any]) -> bool:
        if isinstance(self.channel, Capture):
            return provenance.get("capture") == self.channel.fingerprint
        return provenance.get("channel") == self.config

    def check_unseen_by(self, name: str, provenance: dict[str, Any]) -> None:
        """Refuse to test a model on a part of the capture that went into it."""
        if isinstance(self.channel, Capture) and self.is_described_by(provenance):
            seen = whole_number("symbols_seen", provenance.get("symbols_seen", 0))
            first = self.channel.lined_up.spans["test"][0]
            if first < seen:
                raise InputError(
                    f"{name} has seen this capture's first {seen} symbols, but the test part "
                    f"starts at {first}; use the channel.split that it was trained with"
                )

    def warn_if_foreign(self, name: str, provenance: dict[str, Any]) -> None:
        stored = upgraded(provenance.get("channel"))
        if isinstance(stored, dict) and _kind(stored) != _kind(self.config):
            warnings.warn(
                f"{name} was trained on {title(stored)}, not on {title(self.config)}", stacklevel=2
            )


def as_link(channel: Any, config: dict[str, Any] | None = None) -> Link:
    if isinstance(channel, Link):
        return channel
    if isinstance(channel, Capture):
        return Link(config or channel.origin, channel, channel.parts)
    source = Simulation(channel)
    return Link(config or _described(channel), channel, Parts(source, source, source))


def upgraded(config: Any) -> Any:
    """A stored description of a channel, under today's names."""
    is_former = isinstance(config, dict) and config.get("_target_") == _FORMER_READER
    return {"delay": 0, **config, "_target_": FROM_FILE} if is_former else config


def title(config: dict[str, Any]) -> str:
    """Such as "ISI, memory=2, noise_var=0.5"."""
    if _kind(config) == FROM_ARRAYS:
        return f"capture {config.get('path', 'from arrays')}"
    numbers = [f"{key}={value:g}" for key, value in config.items() if type(value) in (int, float)]
    return ", ".join([_kind(config).rpartition(".")[2], *numbers])


def varying_key(configs: Sequence[dict[str, Any]]) -> str | None:
    """The first number that all these descriptions have, and in which they differ."""
    for key in configs[0]:
        values = [config.get(key) for config in configs]
        if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
            return key
    return None


def _kind(config: dict[str, Any]) -> str:
    target = str(upgraded(config).get("_target_"))
    return FROM_ARRAYS if target == FROM_FILE else target


def _described(channel: Any) -> dict[str, Any]:
    if isinstance(channel, partial):
        return _described(channel.func) | plain_values(channel.keywords)
    named = channel if inspect.isroutine(channel) else type(channel)
    is_ours = getattr(channels, named.__name__, None) is named
    module = channels.__name__ if is_ours else named.__module__
    return {"_target_": f"{module}.{named.__qualname__}", **arguments_of(channel)}
