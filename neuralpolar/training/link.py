"""A simulator, a user's function, a capture or reads, in the one form that workflows take."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

from neuralpolar import channels
from neuralpolar.channels.base import arguments_of, plain_values
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.placing import is_built_in
from neuralpolar.channels.sources import Parts, Simulation, Source, layout_of
from neuralpolar.checks import InputError
from neuralpolar.deletion.reads import FROM_FILES, FROM_STRINGS, Reads
from neuralpolar.equalisers.receiver import receiver_of
from neuralpolar.links.capture import FROM_ARRAYS, FROM_FILE, Capture, aligned_for
from neuralpolar.links.ofdm.adaptive import Adaptive
from neuralpolar.links.ofdm.observed import observed_parts

# Stored models and users' configs may name the reader thus. It took no delay unless told.
_FORMER_READER = "neuralpolar.io.capture_file.load_capture"
# The keys that a description may lack, with the values that it then means.
_LATER_KEYS = {"neuralpolar.channels.InsertionDeletion": {"bits_per_symbol": 1, "reads": 1}}


@dataclass(frozen=True)
class Link:
    """A channel, its description in the form of the `channel` config group, and its samples."""

    config: dict[str, Any]
    channel: Any
    parts: Parts
    _observed: dict[Any, Parts] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def process(self) -> InputProcess | None:
        return self.parts.test.process

    @property
    def is_recorded(self) -> bool:
        return not isinstance(self.parts.test, Simulation)

    def with_input(self, process: InputProcess | None) -> "Link":
        if process == self.process:
            return self
        self.check_simulated()
        return self._with(Simulation(self.channel, process, None, self.lengths))

    @property
    def lengths(self) -> tuple[int, ...]:
        return getattr(self.parts.test, "lengths", ())

    def at_lengths(self, *lengths: int) -> "Link":
        """A user's channel is then called at no other length. Without any, nothing changes."""
        takes_any = self.is_recorded or is_built_in(self.channel) or layout_of(self.channel).slot
        if takes_any or lengths in ((), self.lengths):
            return self
        return self._with(Simulation(self.channel, self.process, None, lengths))

    def _with(self, source: Simulation) -> "Link":
        return Link(self.config, self.channel, Parts(source, source, source))

    def aligned_for(self, model: Any) -> Parts:
        """The samples behind the model's own front end."""
        if not isinstance(self.channel, Capture):
            return self.parts
        aligned = aligned_for(self.channel, model)
        return self.parts if aligned is self.channel.aligned else aligned.parts()

    def observed_by(self, model: Any) -> Parts:
        """Also behind its receiver, which sees a recording whole before blocks are cut from it."""
        if (receiver := receiver_of(model)) is None:
            return self.aligned_for(model)
        is_capture = isinstance(self.channel, Capture)
        if not (is_capture or isinstance(receiver, Adaptive)):
            return self.parts
        key = getattr(model, "front_end", None), receiver.digest()
        if key not in self._observed:
            self._observed.clear()
            self._observed[key] = (
                aligned_for(self.channel, model).parts(receiver)
                if is_capture
                else observed_parts(self.parts.test, cast(Adaptive, receiver))
            )
        return self._observed[key]

    def test_part(self, model: Any) -> Source:
        """What its decoder is tested on. A simulator's frames come raw, so the code can help."""
        return (self.observed_by(model) if self.is_recorded else self.parts).test

    def check_simulated(self) -> None:
        if self.is_recorded:
            raise InputError("a capture's bits are already sent; it allows only input=uniform")

    def provenance(self) -> dict[str, Any]:
        return {"channel": self.config} | (self.channel.provenance() if self.is_recorded else {})

    def is_described_by(self, provenance: dict[str, Any]) -> bool:
        if self.is_recorded:
            return provenance.get("capture") == self.channel.fingerprint
        return upgraded(provenance.get("channel")) == upgraded(self.config)

    def is_known_to(self, provenance: dict[str, Any]) -> bool:
        """Whether it surely is that link. A function's name does not tell if it has changed."""
        return (self.is_recorded or is_built_in(self.channel)) and self.is_described_by(provenance)

    def check_unseen_by(self, name: str, provenance: dict[str, Any]) -> None:
        """Refuse to test a model on a part of a recording that went into it."""
        if self.is_recorded:
            self.channel.check_unseen_by(name, provenance)

    def warn_if_foreign(self, name: str, provenance: dict[str, Any]) -> None:
        stored = upgraded(provenance.get("channel"))
        if isinstance(stored, dict) and _kind(stored) != _kind(self.config):
            warnings.warn(
                f"{name} was trained on {title(stored)}, not on {title(self.config)}", stacklevel=2
            )


def as_link(channel: Any, config: dict[str, Any] | None = None) -> Link:
    if isinstance(channel, Link):
        return channel
    if isinstance(channel, Capture | Reads):
        return Link(config or channel.origin, channel, channel.parts)
    source = Simulation(channel)
    return Link(config or _described(channel), channel, Parts(source, source, source))


def upgraded(config: Any) -> Any:
    """A stored description of a channel, under today's names."""
    target = str(config.get("_target_")) if isinstance(config, dict) else ""
    if target == _FORMER_READER:
        return {"delay": 0, **config, "_target_": FROM_FILE}
    return config | (_LATER_KEYS[target] | config) if target in _LATER_KEYS else config


def title(config: dict[str, Any]) -> str:
    """Such as "ISI, memory=2, noise_var=0.5"."""
    if _kind(config) == FROM_ARRAYS:
        return f"capture {config.get('path', 'from arrays')}"
    usual = _LATER_KEYS.get(_kind(config), {})
    numbers = [
        f"{key}={value:g}"
        for key, value in config.items()
        if type(value) in (int, float) and value != usual.get(key)
    ]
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
    return {FROM_FILE: FROM_ARRAYS, FROM_FILES: FROM_STRINGS}.get(target, target)


def _described(channel: Any) -> dict[str, Any]:
    if isinstance(channel, partial):
        return _described(channel.func) | plain_values(channel.keywords)
    named = channel if inspect.isroutine(channel) else type(channel)
    is_ours = getattr(channels, named.__name__, None) is named
    module = channels.__name__ if is_ours else named.__module__
    return {"_target_": f"{module}.{named.__qualname__}", **arguments_of(channel)}
