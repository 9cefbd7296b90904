"""A channel as plain values, in the form of the `channel` config group."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from neuralpolar import channels
from neuralpolar.channels.base import arguments_of, plain_values
from neuralpolar.checks import Config
from neuralpolar.formats.migrations import LATER_CHANNEL_KEYS, upgraded

# The `_target_` of each kind of recording: made from arrays, and read from files.
CAPTURE, CAPTURE_FILE = "neuralpolar.Capture", "neuralpolar.Capture.read"
READS, READS_FILES = "neuralpolar.Reads", "neuralpolar.Reads.read"
BUILT_IN_CHANNELS = {f"{channels.__name__}.{name}" for name in dir(channels)}


def describe_channel(channel: Callable[..., object]) -> Config:
    """The name of a simulator or of a function, and those of its arguments that are known."""
    if isinstance(channel, partial):
        return describe_channel(channel.func) | plain_values(channel.keywords)
    named = channel if inspect.isroutine(channel) else type(channel)
    is_public = str(named.__module__).startswith("neuralpolar.") and named.__name__ in dir(channels)
    module = channels.__name__ if is_public else named.__module__
    return {"_target_": f"{module}.{named.__qualname__}", **arguments_of(channel)}


def channel_kind(config: Config) -> str:
    """The channel's `_target_`. Recordings have one kind, from arrays or from files."""
    target = str(upgraded(config).get("_target_"))
    return {CAPTURE_FILE: CAPTURE, READS_FILES: READS}.get(target, target)


def title(config: Config) -> str:
    """A channel's name for people, such as "ISI, memory=2, noise_var=0.5"."""
    if channel_kind(config) == CAPTURE:
        return f"capture {config.get('path', 'from arrays')}"
    usual = LATER_CHANNEL_KEYS.get(channel_kind(config), {})
    changed = {key: value for key, value in config.items() if value != usual.get(key)}
    changed |= (
        {"memory": len(changed["taps"]) - 1} if "memory" in config and changed.get("taps") else {}
    )
    numbers = [f"{key}={value:g}" for key, value in changed.items() if type(value) in (int, float)]
    return ", ".join([channel_kind(config).rpartition(".")[2], *numbers])


def varying_key(configs: Sequence[Config]) -> str | None:
    """The first number that all these descriptions have, and in which they differ."""
    for key in configs[0]:
        values = [config.get(key) for config in configs]
        if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
            return key
    return None


def as_pair(array: np.ndarray) -> list:
    """A complex array as plain lists: its real parts, and its imaginary ones."""
    return np.stack([array.real, array.imag]).tolist()


def from_pair(parts: list) -> np.ndarray:
    """The reverse of `as_pair`."""
    return np.tensordot([1, 1j], np.array(parts, float), 1)
