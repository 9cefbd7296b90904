"""The `input` group: the law of the bits that are sent."""

from typing import Any

from neuralpolar.channels.inputs import InputProcess, describe
from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.job import Job, keys_of

_KEYS = {
    "uniform": set(),
    "bernoulli": {"p"},
    "markov": {"flip", "table"},
    "learned": {"estimator", "states", "smoothing", "steps"},
}


def is_learned(job: Job) -> bool:
    config = job.config["input"]
    kind = one_of("input.process", config.get("process"), _KEYS)
    if stray := sorted((set(config) - {"process"}) ^ _KEYS[kind]):
        raise InputError(f"key input.{stray[0]} is unknown or missing for input={kind}")
    return kind == "learned"


def given_process(job: Job) -> InputProcess | None:
    """The process that the settings spell out: None if it is uniform or still to be learned."""
    config = job.config["input"]
    if is_learned(job) or config["process"] == "uniform":
        return None
    with keys_of("input", config):
        if config["process"] == "bernoulli":
            return InputProcess.bernoulli(config["p"])
        if config["table"] is None:
            return InputProcess.markov(config["flip"])
        if job.was_given("input.flip"):
            raise InputError("flip and table both set the chain; give only one")
        return InputProcess(config["table"])


def adopt_process(job: Job, name: str, process: InputProcess | None) -> None:
    """A stored model or code brings its own input. The user may only repeat it."""
    is_repeated = process is not None if is_learned(job) else given_process(job) == process
    if job.was_given("input") and not is_repeated:
        raise InputError(f"{name} is made for {describe(process)}; leave out input=")
    if process and process != given_process(job):
        job.config["input"] = {"process": "markov", "flip": None, "table": process.table}


def fixed_process(job: Job) -> InputProcess | None:
    """The input of a command that cannot learn one."""
    if is_learned(job):
        raise InputError("input=learned needs checkpoint=, a model that was trained with it")
    return given_process(job)


def reported(process: InputProcess | None) -> dict[str, Any]:
    return {
        "input_share_of_ones": process.share_of_ones if process else 0.5,
        "input_flip_rate": process.flip_rate if process else 0.5,
        "input_table": process.table if process else None,
    }
