"""The decoders that workflows know by name, and the check that a model suits a link."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from neuralpolar import channels, models
from neuralpolar.channels.base import Channel
from neuralpolar.channels.inputs import InputProcess, input_states
from neuralpolar.checks import InputError, one_of, target_of
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.decoding.belief_propagation import BeliefPropagation
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.equalising import Equalising, equalise
from neuralpolar.evaluation.information_rate import RETRAIN, misfit
from neuralpolar.evaluation.ldpc import LDPCDecoder
from neuralpolar.files import PathLike
from neuralpolar.formats.descriptions import channel_kind, title
from neuralpolar.formats.migrations import upgraded
from neuralpolar.formats.model_file import load
from neuralpolar.models.base import Model, check_model
from neuralpolar.models.exact import analytic, memoryless
from neuralpolar.models.llr import CHECK_NODES
from neuralpolar.models.trellis import MAX_STATES
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import device_of
from neuralpolar.training.link import Link
from neuralpolar.workflows.task import Task

NO_DECODER = "this channel has no exact decoder; train a model on it and add checkpoint=FILE"
_BITS_FOR_A_MISFIT = 2**16


@dataclass(frozen=True)
class Ingredients:
    """What the model of a named decoder is made of. `learned` is the first learned one, if any."""

    channel: Any
    process: InputProcess | None
    check_node: str
    tolerance: float
    learned: Model | None = None

    def memoryless(self) -> Model:
        return memoryless(self.channel, self.check_node, self.process)

    def segmented(self) -> Model:
        return models.Segmented(self.channel, self.process)

    def trellis(self) -> Model:
        return analytic(self.channel, self.process, tolerance=self.tolerance)

    def equalised(self) -> Model:
        """The exact trellis as an equaliser, or the learned model if there is no such trellis."""
        states = self.channel and self.channel.states
        learned = self.learned if (states or math.inf) > MAX_STATES else None
        return Equalising(learned or analytic(self.channel, self.process), self.check_node)

    def turbo(self) -> Model:
        """The learned model, unless only the exact one can bring the channel's memory to a loop."""
        states, learned = (self.channel and self.channel.states) or math.inf, self.learned
        is_opaque = learned and learned.has_memory and not learned.time_trellis()
        if learned and not (is_opaque and 1 < states <= MAX_STATES):
            return learned
        if states > MAX_STATES:
            raise InputError(
                "no exact equaliser follows this channel's memory; add checkpoint=FILE"
            )
        return (memoryless if states == 1 else analytic)(self.channel, process=self.process)


class NamedDecoder(NamedTuple):
    """What makes a decoder's model and, unless it walks the tree, the class that iterates."""

    model: Callable[[Ingredients], Model]
    iterative: Callable[..., Any] | None = None


DECODERS = {
    "sc": NamedDecoder(Ingredients.memoryless),
    "segmented": NamedDecoder(Ingredients.segmented),
    "sct": NamedDecoder(Ingredients.trellis),
    "equalised": NamedDecoder(Ingredients.equalised),
    "bp": NamedDecoder(Ingredients.memoryless, BeliefPropagation),
    "ldpc": NamedDecoder(Ingredients.turbo, LDPCDecoder),
}


def applicable(
    channel: Channel | None, process: InputProcess | None, wrapping: Wrapping | None = None
) -> list[str]:
    """The names of the exact decoders that a channel has, the strongest last."""
    if not channel:
        return []
    has_edges = type(channel).log_edges is not Channel.log_edges
    applies = {
        "sc": channel.has_logits,
        "segmented": has_edges and wrapping and isinstance(channel, channels.Deletion),
        "sct": has_edges or 1 < (channel.states or 0) <= MAX_STATES // input_states(process),
    }
    return [name for name in applies if applies[name]]


@dataclass(frozen=True)
class DecoderSpec:
    """A model and the way to decode with it.

    Attributes:
        decoder: One of `DECODERS`, "neural", or "model" for a user's own.
        label: What tables and plots call it.
        name: What messages call it.
    """

    model: Model
    decoder: str
    label: str
    name: str

    @classmethod
    def of(cls, source: "Model | PathLike | DecoderSpec") -> "DecoderSpec":
        """The spec for a model, a model file or the name of a shipped model."""
        if isinstance(source, DecoderSpec):
            return source
        name = str(source) if isinstance(source, str | os.PathLike) else None
        if isinstance(model := check_model(load(name) if name else source), Equalising):
            return cls(model, "equalised", "equalised", "the model")
        decoder = "neural" if model.architecture and list(model.parameters()) else "model"
        return cls(model, decoder, model.architecture or type(model).__name__, name or "the model")

    @classmethod
    def named(cls, name: str, ingredients: Ingredients) -> "DecoderSpec":
        """The spec for one of `DECODERS`."""
        one_of("check_node", ingredients.check_node, CHECK_NODES)
        try:
            return cls(DECODERS[name].model(ingredients), name, name, name)
        except InputError as error:
            raise InputError(f"decoder {name} does not apply: {error}") from None

    @property
    def iterative(self) -> Callable[..., Any] | None:
        """The class of its decoder, if that iterates and so takes no list."""
        return DECODERS[self.decoder].iterative if self.decoder in DECODERS else None

    def build(
        self, code: Any, list_size: int = 1, iterations: int | None = None, **options: Any
    ) -> Decoder:
        """Its decoder for a code. `options` are those of `Decoder`."""
        if self.iterative:
            return self.iterative(code, self.model, *filter(None, [iterations]))
        return Decoder(code, self.model, list_size, **options)

    def for_link(
        self, task: Task, link: Link, n: int, order: str, mean_power: object = None
    ) -> "DecoderSpec":
        """Check the model against a link, after adapting it to a recording that has changed."""
        spec = replace(self, model=link.adapt(self.model.to(task.device), order))
        spec.check_fits(task, link)
        power = mean_power if type(mean_power) is float else None
        if message := _misfit(spec.model, link, n, power):
            warnings.warn(f"{self.name} does not fit this link: {message}", stacklevel=2)
        return spec

    def check_fits(self, task: Task, link: Link) -> None:
        """Move the model to the task's device, and refuse it if it is for other outputs."""
        source = link.aligned_for(model := self.model.to(task.device)).design
        with source.seeded_by(generator := task.generator(Purpose.SET_UP)):
            model.adopt_layout(layout := source.layout(generator))
        if layout != model.layout:
            raise InputError(f"{self.name} expects {model.layout}, but this channel gives {layout}")
        link.check_unseen_by(self.name, model.provenance)
        stored = upgraded(model.provenance.get("channel"))
        if target_of(stored) and channel_kind(stored) != channel_kind(link.config):
            mismatch = f"was trained on {title(stored)}, not on {title(link.config)}"
            warnings.warn(f"{self.name} {mismatch}", stacklevel=2)


@torch.no_grad()
def _misfit(model: Model, link: Link, n: int, mean_power: float | None) -> str | None:
    """What shows that a model which was trained elsewhere does not suit this link, if anything."""
    is_foreign = "channel" in model.provenance and not link.is_known_to(model.provenance)
    if not is_foreign or model.layout.variable_length:
        return None
    source, receiver = link.observed_by(model).design.at_power(mean_power), model.fitted_receiver
    with source.seeded_by(generator := stream(0, Purpose.VALIDATION, device_of(model), 1)):
        n = source.longest_block(n) if link.is_recorded or not receiver else n
        drawn = source.some(max(4, _BITS_FOR_A_MISFIT // n), n, generator)
    if len(drawn.x) > 1 and (message := misfit(equalise(model, drawn.y, n), drawn.x)):
        return message
    return f"{cause}; {RETRAIN}" if receiver and (cause := receiver.misfit(drawn)) else None
