"""The decoders that `design` and `compare` know by name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neuralpolar.channels import Channel, Deletion
from neuralpolar.channels.inputs import input_states
from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.channels import Link, adopt_channel, warn_if_foreign
from neuralpolar.cli.inputs import adopt_process
from neuralpolar.cli.job import Job, as_list
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.formats.model_file import load
from neuralpolar.models import Model, Segmented, analytic, memoryless
from neuralpolar.models.learned import LearnedModel
from neuralpolar.models.llr import CHECK_NODES
from neuralpolar.models.trellis import MAX_STATES
from neuralpolar.seeds import Purpose

DECODERS = ("sc", "segmented", "sct", "neural")


@dataclass(frozen=True)
class Entrant:
    """A decoder's name, its model, and the label that tells it from others of that name."""

    decoder: str
    label: str
    model: Model


def load_checkpoints(job: Job) -> dict[str, LearnedModel]:
    """The learned models by path. The first one's channel and input become the default."""
    if job.config["checkpoint"] is None:
        return {}
    paths = map(str, as_list("checkpoint", job.config["checkpoint"]))
    models = {path: load(path, job.device) for path in paths}
    path, first = next(iter(models.items()))
    adopt_channel(job, path, first.provenance)
    adopt_process(job, path, first.process)
    return models


def applicable(
    link: Link, learned: dict[str, LearnedModel], wrapping: Wrapping | None
) -> list[str]:
    channel = link.channel
    is_known = isinstance(channel, Channel)
    has_edges = is_known and type(channel).log_edges is not Channel.log_edges
    most_states = MAX_STATES // input_states(link.process)
    applies = {
        "sc": is_known and type(channel).logits is not Channel.logits,
        "segmented": isinstance(channel, Deletion) and wrapping is not None,
        "sct": has_edges or (is_known and 1 < (channel.states or 0) <= most_states),
        "neural": bool(learned),
    }
    if not any(applies.values()):
        raise InputError(
            "this channel has no exact decoder; train a model on it and add checkpoint=FILE"
        )
    return [name for name in DECODERS if applies[name]]


def entrants(job: Job, name: Any, link: Link, learned: dict[str, LearnedModel]) -> list[Entrant]:
    check_node = one_of("check_node", job.config["check_node"], CHECK_NODES)
    if one_of("decoder", name, DECODERS) != "neural":
        try:
            if name == "sct":
                model = analytic(link.channel, link.process, tolerance=job.config["tolerance"])
            elif name == "sc":
                model = memoryless(link.channel, check_node, link.process)
            else:
                model = Segmented(link.channel, link.process)
        except InputError as error:
            raise InputError(f"decoder {name} does not apply: {error}") from None
        return [Entrant(name, name, model.to(job.device))]

    if not learned:
        raise InputError("decoder neural needs a learned model; add checkpoint=FILE")
    kinds = [model.architecture for model in learned.values()]
    for path, model in learned.items():
        check_fits(job, path, model, link)
    labels = kinds if len(set(kinds)) == len(kinds) else [str(Path(path)) for path in learned]
    return [Entrant(name, *pair) for pair in zip(labels, learned.values(), strict=True)]


def check_fits(job: Job, path: str, model: LearnedModel, link: Link) -> None:
    layout = link.parts.design.layout(job.generator(Purpose.SET_UP))
    if layout != model.layout:
        raise InputError(f"{path} expects {model.layout}, but this channel gives {layout}")
    link.check_unseen_by(path, model.provenance)
    warn_if_foreign(path, model.provenance, link)
