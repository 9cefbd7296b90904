"""The `input` group: the law of the bits that are sent."""

from neuralpolar.channels.inputs import InputProcess, describe, input_settings
from neuralpolar.checks import Config, InputError, one_of
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.training.estimators.inputs import LearnedInput

_KEYS = {
    "uniform": set(),
    "bernoulli": {"p"},
    "markov": {"flip", "table"},
    "learned": {"estimator", "states", "smoothing", "steps"},
}
# Stored settings may lack these.
_OPTIONAL = {"markov": {"start"}, "learned": {"n", "rate"}}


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
