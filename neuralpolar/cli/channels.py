"""The `channel` group: simulators, captures, and parameters given as lists."""

import inspect
from typing import Any

from neuralpolar import channels
from neuralpolar.checks import InputError, as_list, whole_number
from neuralpolar.cli.job import Job
from neuralpolar.cli.targets import check_harmless, create, parameters
from neuralpolar.recordings.capture import FROM_FILE, Capture
from neuralpolar.recordings.link import Link, as_link, upgraded
from neuralpolar.recordings.reads import FROM_FILES, Reads
from neuralpolar.workflows.compare import Sweep

BUILT_IN = {FROM_FILE, FROM_FILES, *(f"neuralpolar.channels.{name}" for name in channels.__all__)}
_NUMBERS = {"int", "float", "int | None", "float | None"}


def open_link(config: dict[str, Any], code_rate: float | None = None) -> Link:
    config |= upgraded(config)
    needs_rate = config.get("ebn0_db") is not None and config.get("rate", 1) is None
    channel = create("channel", config, **({"rate": code_rate} if needs_rate else {}))
    if isinstance(channel, Capture) and config.get("delay") == "auto":
        config["delay"] = channel.reading["delay"]
        print(f"capture: {channel}", flush=True)
    if isinstance(channel, Reads):
        print(f"reads: {channel}", flush=True)
    return as_link(channel, config)


def open_sweep(config: dict[str, Any]) -> Sweep:
    key = _swept_key(upgraded(config))
    configs = [{**config, key: value} for value in config[key]] if key else [config]
    return Sweep(key, lambda rate: [open_link(own, rate) for own in configs])


def adopt_channel(job: Job, name: str, provenance: dict[str, Any]) -> None:
    """Unless the user chose a channel, take the one that a stored model was trained on."""
    stored = upgraded(provenance.get("channel"))
    if not isinstance(stored, dict):
        return
    if not job.was_given("channel"):
        check_harmless(name, "channel", stored, BUILT_IN)
        job.config["channel"] = dict(stored)
    elif "delay" in (chosen := job.config["channel"]) and not job.was_given("channel.delay"):
        # A model needs the recording lined up as it was in training.
        is_same = stored.get("path") == chosen["path"] or "delay" not in stored
        if stored.get("_target_") == chosen["_target_"] == FROM_FILE and is_same:
            chosen["delay"] = whole_number("delay", stored.get("delay", 0), -(2**62))


def _swept_key(config: dict[str, Any]) -> str | None:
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
