"""The decoders that workflows know by name, and whether a model suits a channel."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from neuralpolar.channels import Channel, Deletion
from neuralpolar.channels.inputs import input_states
from neuralpolar.checks import InputError, one_of
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.decoding.equalising import Equalising
from neuralpolar.formats.model_file import load
from neuralpolar.links.adaptation import adapted, warn_if_misfit
from neuralpolar.models import Model, Segmented, analytic, memoryless
from neuralpolar.models.base import check_model
from neuralpolar.models.llr import CHECK_NODES
from neuralpolar.models.trellis import MAX_STATES
from neuralpolar.seeds import Purpose
from neuralpolar.training.link import Link
from neuralpolar.workflows.task import Task

EXACT = ("sc", "segmented", "sct")
NAMED = (*EXACT, "equalised", "bp", "ldpc")
NO_DECODER = "this channel has no exact decoder; train a model on it and add checkpoint=FILE"


@dataclass(frozen=True)
class Entrant:
    """A model, its kind of decoder, its label in tables, and its name in messages."""

    model: Model
    decoder: str
    label: str
    name: str

    @classmethod
    def of(cls, model: Any) -> "Entrant":
        """From a model, a model file or the name of a shipped model."""
        if isinstance(model, Entrant):
            return model
        name = str(model) if isinstance(model, str | os.PathLike) else None
        check_model(model := load(model) if name else model)
        if isinstance(model, Equalising):
            return cls(model, "equalised", "equalised", "the model")
        learned = getattr(model, "architecture", None)
        label = learned or type(model).__name__
        return cls(model, "neural" if learned else "model", label, name or "the model")

    def on(self, task: Task, link: Link, n: int, order: str = "bit_reversed") -> "Entrant":
        """Checked, and adapted if the link is a recording that has changed."""
        found = replace(self, model=adapted(self.model.to(task.device), link, order))
        found.check_fits(task, link)
        warn_if_misfit(found.name, found.model, link, n)
        return found

    def check_fits(self, task: Task, link: Link) -> None:
        """It also moves the model to the task's device."""
        self.model.to(task.device)
        source = link.aligned_for(self.model).design
        with source.seeded_by(generator := task.generator(Purpose.SET_UP)):
            layout = source.layout(generator)
        self.model.adopt_layout(layout)
        if layout != self.model.layout:
            raise InputError(
                f"{self.name} expects {self.model.layout}, but this channel gives {layout}"
            )
        provenance = getattr(self.model, "provenance", {})
        link.check_unseen_by(self.name, provenance)
        link.warn_if_foreign(self.name, provenance)


def applicable(link: Link, wrapping: Wrapping | None) -> list[str]:
    """The exact decoders that the channel has, the strongest last."""
    channel = link.channel
    if not isinstance(channel, Channel):
        return []
    has_edges = type(channel).log_edges is not Channel.log_edges
    applies = {
        "sc": channel.has_logits,
        "segmented": isinstance(channel, Deletion) and wrapping is not None,
        "sct": has_edges or 1 < (channel.states or 0) <= MAX_STATES // input_states(link.process),
    }
    return [name for name in EXACT if applies[name]]


def exact(
    name: str, link: Link, check_node: str, tolerance: float, *, learned: Sequence[Entrant] = ()
) -> Entrant:
    """A decoder of `NAMED`.

    "equalised" takes the first learned model if there is no exact one, and "ldpc" in any case.
    """
    one_of("check_node", check_node, CHECK_NODES)
    model: Model
    try:
        if name == "equalised":
            states = link.channel.states if isinstance(link.channel, Channel) else None
            is_exact = not learned or (states or math.inf) <= MAX_STATES
            inner = analytic(link.channel, link.process) if is_exact else learned[0].model
            model = Equalising(inner, check_node)
        elif name == "ldpc":
            is_plain = applicable(link, None) == ["sc"]
            best = memoryless if is_plain else analytic
            model = learned[0].model if learned else best(link.channel, process=link.process)
        elif name == "sct":
            model = analytic(link.channel, link.process, tolerance=tolerance)
        elif name in ("sc", "bp"):
            model = memoryless(link.channel, check_node, link.process)
        else:
            model = Segmented(link.channel, link.process)
    except InputError as error:
        raise InputError(f"decoder {name} does not apply: {error}") from None
    return Entrant(model, name, name, name)
