"""The one form in which training and the workflows take any channel, simulated or recorded."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import singledispatch
from pathlib import Path
from typing import Protocol, cast, runtime_checkable

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel, is_built_in
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Simulation, Splits
from neuralpolar.checks import Config, InputError
from neuralpolar.devices import with_doubles
from neuralpolar.equalisers.coherent import coherent_if_better
from neuralpolar.equalisers.least_squares import MOST_ROWS, Fit, fit_equaliser
from neuralpolar.equalisers.receiver import Synchroniser, stream_width
from neuralpolar.evaluation.information_rate import Rate
from neuralpolar.formats.descriptions import describe_channel
from neuralpolar.formats.migrations import upgraded
from neuralpolar.models.base import Model
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import TensorLike, device_of, without_autocast

SIMULATED_SYMBOLS = 1024
# A simulator's frames have ends, which longer taps would mostly reach beyond.
_SIMULATED_REACH = 48
ALREADY_SENT = "a capture's bits are already sent; it allows only input=uniform"


class RefusedRecordingError(InputError):
    """`draw` takes a title and a path, and pictures what was measured of the recording."""

    def __init__(self, message: str, draw: Callable[[str, Path], None] | None = None) -> None:
        super().__init__(message)
        self.draw = draw


@runtime_checkable
class Recording(Protocol):
    """Recorded samples that stand in for a channel, such as a `Capture`.

    Attributes:
        origin: Its description, in the form of the `channel` config group.
        fingerprint: A hash of what was received.
    """

    parts: Splits
    origin: Config
    fingerprint: str

    def provenance(self) -> Config:
        """What a model notes of the samples that it has seen."""

    def check_unseen_by(self, name: str, provenance: Config) -> None:
        """Refuse a model that has seen some of the test part."""


# What users give for a channel: a simulator, any function from x to y, or a recording.
ChannelLike = Callable[..., TensorLike] | Recording


class Link(ABC):
    """A channel's description and its samples. A subclass says how a receiver is fitted to it.

    Attributes:
        config: The description, in the form of the `channel` config group.
        splits: The samples as they come, for training, for design and for testing.
        fingerprint: A recording's hash, or None for a simulator.
        front_end: What a new model gets, to bring the raw recording to those samples.
        needs_receiver: Whether no network could learn from the samples without a receiver.
        note: What the command line tells of it when it is opened.
    """

    config: Config
    splits: Splits
    fingerprint: str | None = None
    front_end: Synchroniser | None = None
    needs_receiver = False
    note = ""
    lengths: tuple[int, ...] = ()

    @property
    def channel(self) -> Callable[..., TensorLike] | None:
        """The simulator or the user's function, or None for a recording."""
        return self.splits.test.channel

    @property
    def simulator(self) -> Channel | None:
        """The channel, if it is a `Channel` and so may have a known law."""
        return self.splits.test.simulator

    @property
    def process(self) -> InputProcess | None:
        return self.splits.test.process

    @property
    def is_recorded(self) -> bool:
        return self.channel is None

    @abstractmethod
    def with_input(self, process: InputProcess | None) -> "Link":
        """The same link, driven by that input."""

    def at_lengths(self, *lengths: int) -> "Link":
        """The same link, on which a user's function is called at no other lengths than these."""
        return self

    def aligned_for(self, model: Model) -> Splits:
        """The samples behind the model's own front end."""
        return self.splits

    def observed_by(self, model: Model) -> Splits:
        """The samples behind its receiver too, where that must see more than a block at a time."""
        return self.splits

    def fit_receiver(self, model: Model, seed: int) -> Fit | None:
        """Fit the conventional receiver on the training part, behind the model's front end."""
        return None

    def adapt(self, model: Model, order: str = "bit_reversed") -> Model:
        """The model, or a new receiver if the link has changed and that does better."""
        return model

    def provenance(self) -> Config:
        """What a model that is trained here notes of the link."""
        return {"channel": self.config}

    @abstractmethod
    def is_described_by(self, provenance: Config) -> bool:
        """Whether a model with this provenance was trained on a link of this description."""

    def is_known_to(self, provenance: Config) -> bool:
        """Whether it surely was this link. A function's name does not tell if it has changed."""
        return (self.is_recorded or is_built_in(self.channel)) and self.is_described_by(provenance)

    def check_unseen_by(self, name: str, provenance: Config) -> None:  # noqa: B027
        """Refuse to test a model on samples that went into it."""

    def findings(self, rate: Rate) -> Config:
        """What a training's result says of the link. It raises if the rate shows a misreading."""
        return {}

    def plot(self, model: Model, baseline: Model | None, path: Path) -> None:  # noqa: B027
        """Draw the link and how both models do on it, if there is anything to see."""

    def logits(self, model: Model) -> Tensor:
        """The model's logit for each bit that a recording has sent."""
        raise InputError("of the recordings, only a Capture can be equalised; give the outputs")


class SimulatedLink(Link):
    """A simulator or a user's function, which gives fresh samples for every purpose."""

    def __init__(self, config: Config, source: Simulation) -> None:
        self.config, self.source, self.lengths = config, source, source.lengths
        self.splits = Splits(source, source, source)

    def with_input(self, process: InputProcess | None) -> Link:
        source = Simulation(self.source.channel, process, None, self.lengths)
        return self if process == self.process else type(self)(self.config, source)

    def at_lengths(self, *lengths: int) -> Link:
        if is_built_in(self.channel) or lengths in ((), self.lengths):
            return self
        return type(self)(self.config, Simulation(self.source.channel, self.process, None, lengths))

    def is_described_by(self, provenance: Config) -> bool:
        return upgraded(provenance.get("channel")) == upgraded(self.config)

    @torch.no_grad()
    @without_autocast()
    def fit_receiver(self, model: Model, seed: int) -> Fit | None:
        if model.process or model.layout.variable_length:
            return None
        generator = stream(seed, Purpose.SET_UP, with_doubles(device_of(model)), 1)
        with self.source.seeded_by(generator):
            fit = self._fit(model.layout, generator)
        return fit and fit.to(device_of(model))

    def _fit(self, layout: Layout, generator: torch.Generator) -> Fit | None:
        group, count, edge = layout.bits_per_symbol, SIMULATED_SYMBOLS, _SIMULATED_REACH
        drawn = self.source.draw(MOST_ROWS // count, count * group, generator)
        rows = torch.arange(MOST_ROWS, device=generator.device).view(-1, count)[:, edge:-edge]
        y, bits = drawn.y.flatten(0, 1), drawn.x.reshape(-1, group)[rows := rows.flatten()]
        linear = fit_equaliser(layout, y, rows, bits, stream_width(group), edge)
        return coherent_if_better(linear, layout, y, rows, bits)


class RecordedLink(Link):
    """A recording, whose three parts share no sample."""

    def __init__(self, recording: Recording, config: Config | None = None) -> None:
        self.recording, self.config = recording, config or recording.origin
        self.splits, self.fingerprint = recording.parts, recording.fingerprint

    def with_input(self, process: InputProcess | None) -> Link:
        if process:
            raise InputError(ALREADY_SENT)
        return self

    def provenance(self) -> Config:
        return super().provenance() | self.recording.provenance()

    def is_described_by(self, provenance: Config) -> bool:
        return provenance.get("capture") == self.fingerprint

    def check_unseen_by(self, name: str, provenance: Config) -> None:
        self.recording.check_unseen_by(name, provenance)


@singledispatch
def as_link(channel: ChannelLike | Link, config: Config | None = None) -> Link:
    """The `Link` for a channel. An extension registers its own kinds of channel here."""
    source = Simulation(cast(Callable[..., TensorLike], channel))
    return SimulatedLink(config or describe_channel(source.channel), source)


as_link.register(Link, lambda link, config=None: link)
