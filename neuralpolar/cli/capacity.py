"""`neuralpolar capacity`."""

from omegaconf import DictConfig

from neuralpolar.channels.inputs import describe, input_states
from neuralpolar.checks import InputError, one_of, whole_number
from neuralpolar.cli import inputs
from neuralpolar.cli.channels import Link, open_link, title
from neuralpolar.cli.decoders import check_fits, load_checkpoints
from neuralpolar.cli.estimators import held_out, new_estimator, settings_for, train_estimator
from neuralpolar.cli.input_search import InputSearch
from neuralpolar.cli.job import Job
from neuralpolar.estimators.base import Estimator
from neuralpolar.estimators.decoder import DecoderRate
from neuralpolar.estimators.mine import MutualInformation
from neuralpolar.models import MINE, analytic
from neuralpolar.models.learned import LearnedModel
from neuralpolar.training.fit import clear_curves

# What each estimate is, apart from sampling error.
_MEANINGS = {
    "mine": ("lower", "a lower bound, which ignores the channel's memory"),
    "dine": (None, "no bound: it is the difference of two lower bounds, and may err either way"),
    "decoder": ("lower", "a lower bound, which the learned decoder achieves"),
    "exact": (None, "the rate itself, from the channel's law"),
}


def run(config: DictConfig) -> None:
    job = Job(config)
    name = one_of("estimator", job.config["estimator"], _MEANINGS)
    frames = whole_number("frames", job.config["frames"], 2)
    stored = load_checkpoints(job)
    if len(stored) > 1:
        raise InputError("capacity takes one checkpoint; for several, use --multirun")
    link = open_link(job.config["channel"]).with_input(inputs.given_process(job))
    if name == "mine" and input_states(link.process) > 1:
        raise InputError("estimator=mine needs independent input bits; use dine or decoder")
    estimator = _ready(job, name, link, stored)
    settings = None if name == "exact" else settings_for(name, "steps", job.config["steps"])
    search = None
    if inputs.is_learned(job):
        if job.config["input"]["steps"] is None:
            job.config["input"]["steps"] = job.config["steps"]
        search = InputSearch(job, link, "decoder" if name == "exact" else name, name == "mine", 0)
    job.start([])
    if job.config["overwrite"]:
        clear_curves(job.out)

    if search:
        link = link.with_input(search.run())
        estimator = search.estimator if search.name == name else _ready(job, name, link, stored)
    if estimator is None:
        assert settings is not None
        estimator = new_estimator(job, name, link.parts)
        train_estimator(job, name, estimator, link.parts, settings)

    rate = held_out(job, estimator.to(job.device), link.parts, frames)
    bound, meaning = _MEANINGS[name]
    job.report(
        {"estimator": name, **rate.reported(), "bound": bound, **inputs.reported(link.process)}
    )
    print(f"{title(link.config)}, with {describe(link.process)}")
    print(f"{name}: information rate {rate}")
    print(f"this is {meaning}")


def _ready(job: Job, name: str, link: Link, stored: dict[str, LearnedModel]) -> Estimator | None:
    """The estimator, if it needs no training."""
    if name == "exact":
        return DecoderRate(analytic(link.channel, link.process))
    for path, model in stored.items():
        check_fits(job, path, model, link)
        if name == "decoder":
            return DecoderRate(model)
        if name == "mine" and isinstance(model, MINE):
            return MutualInformation(model)
    return None
