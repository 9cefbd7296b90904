"""From the `channel` and `input` keys to links."""

import inspect

import torch

from neuralpolar.channels.inputs import InputProcess, describe, input_settings
from neuralpolar.checks import Config, InputError, as_list, one_of, target_of, whole_number
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.cli.targets import check_harmless, create, parameters
from neuralpolar.codes.polar import PolarCode
from neuralpolar.design.request import Request
from neuralpolar.formats.descriptions import BUILT_IN_CHANNELS, CAPTURE_FILE, READS_FILES
from neuralpolar.formats.migrations import upgraded
from neuralpolar.seeds import seeded_globals
from neuralpolar.training.input_policy import LearnedInput
from neuralpolar.training.link import Link, as_link
from neuralpolar.workflows.compare import Sweep

BUILT_IN = {CAPTURE_FILE, READS_FILES, *BUILT_IN_CHANNELS}
_KEYS = {
    "uniform": set(),
    "bernoulli": {"p"},
    "markov": {"flip", "table"},
    "learned": {"estimator", "states", "smoothing", "steps"},
}
# Stored settings may lack these.
_OPTIONAL = {"markov": {"start"}, "learned": {"n", "rate", "mean_power"}}


def open_link(config: Config, code_rate: float | None = None) -> Link:
    needs_rate = config.get("ebn0_db") is not None and config.get("rate", 1) is None
    link = as_link(create("channel", config, **({"rate": code_rate} if needs_rate else {})), config)
    if link.note:
        print(link.note, flush=True)
    return link


def open_sweep(config: Config, key: object, codes: object) -> Sweep:
    if key is None:
        key = _swept_key(config, as_list("code", codes)[0])
    elif not isinstance(config.get(key := str(key).removeprefix("channel.")), list):
        raise InputError(f"sweep={key} needs a list, as in channel.{key}=[1,2]")
    values = as_list(f"channel.{key}", config[key]) if key else []
    configs = [{**config, key: value} for value in values] or [config]
    return Sweep(key, lambda rate: [open_link(point, rate) for point in configs])


def adopt_channel(job: Job, name: str, provenance: Config) -> None:
    """Unless the user chose a channel, take the one that a stored model was trained on."""
    if not target_of(stored := upgraded(provenance.get("channel"))):
        return
    if not job.was_given("channel"):
        check_harmless(name, "channel", stored, BUILT_IN)
        job.config["channel"] = dict(stored)
    elif "delay" in (chosen := job.config["channel"]) and not job.was_given("channel.delay"):
        # A model needs the recording lined up as it was in training.
        is_same = stored.get("path") == chosen["path"] or "delay" not in stored
        if stored.get("_target_") == chosen["_target_"] == CAPTURE_FILE and is_same:
            chosen["delay"] = whole_number("delay", stored.get("delay", 0), -(2**62))


def _swept_key(config: Config, code: PolarCode | Request) -> str | None:
    """The parameter that takes a single value, but was given a list."""
    known = parameters("channel", config)
    listed = [key for key, value in config.items() if isinstance(value, list)]
    swept = [key for key in listed if key in known and _takes_one(known[key])]
    if len(swept) > 1:
        raise InputError(
            f"channel.{swept[0]} and channel.{swept[1]} are both lists; sweep one of them, "
            "and the other with --multirun"
        )
    if swept or not listed or config["_target_"] in BUILT_IN or _works(config, code):
        return next(iter(swept), None)
    trials = (key for key in listed if config[key] and _works(config | {key: config[key][0]}, code))
    return next(trials, None)


def _takes_one(parameter: inspect.Parameter) -> bool:
    annotation = inspect.formatannotation(parameter.annotation).strip("'")
    is_plain = isinstance(parameter.default, int | float | str)
    return is_plain or annotation.removesuffix(" | None") in ("int", "float", "str", "bool")


def _works(config: Config, code: PolarCode | Request) -> bool:
    """Whether the channel runs as it is configured. Only a trial tells if a list is a sweep."""
    try:
        source = open_link(dict(config), code.rate).at_lengths(code.length).splits.test
        with seeded_globals(generator := torch.Generator().manual_seed(0)):
            source.draw(3, code.length, generator)
    except (InputError, TypeError, ValueError, RuntimeError):
        return False
    return True


def given_input(job: Job) -> InputProcess | LearnedInput | None:
    """None if it is uniform."""
    return input_of(job.config["input"], job.was_given("input.flip"))


def input_of(settings: Config, has_flip: bool = False) -> InputProcess | LearnedInput | None:
    config = dict(settings)
    kind = one_of("input.process", config.pop("process", None), _KEYS)
    if stray := sorted((set(config) - _OPTIONAL.get(kind, set())) ^ _KEYS[kind]):
        raise InputError(f"key input.{stray[0]} is unknown or missing for input={kind}")
    with keys_of("input", config):
        if kind == "uniform":
            return None
        if kind != "markov":
            return LearnedInput(**config) if kind == "learned" else InputProcess.bernoulli(**config)
        if config["table"] is None:
            config["table"] = InputProcess.markov(config["flip"]).table
        elif has_flip:
            raise InputError("flip and table both set the chain; give only one")
        return InputProcess(config["table"], config.get("start"))


def adopt_process(job: Job, name: str, process: InputProcess | None) -> None:
    """A stored model or code brings its own input. The user may only repeat it."""
    chosen = given_input(job)
    is_repeated = (
        chosen.may_find(process) if isinstance(chosen, LearnedInput) else chosen == process
    )
    if job.was_given("input") and not is_repeated:
        raise InputError(f"{name} is made for {describe(process)}; leave out input=")
    if process != chosen:
        job.config["input"] = input_settings(process)


def fixed_input(job: Job) -> InputProcess | None:
    """The input of a command that cannot learn one."""
    if isinstance(chosen := given_input(job), LearnedInput):
        raise InputError("input=learned needs checkpoint=, a model that was trained with it")
    return chosen
