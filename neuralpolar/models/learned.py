"""What the learned models share: their description, and the network that reads channel outputs."""

from typing import cast

import torch
from torch import Tensor, nn

from neuralpolar.channels.base import is_users
from neuralpolar.channels.inputs import InputProcess, check_process
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.equalisers.scaling import Scaled
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.models.base import Model, with_parts
from neuralpolar.models.perceptron import Perceptron
from neuralpolar.modes import current_mode, is_traced
from neuralpolar.tensors import device_of, from_anywhere

MAX_WINDOW = 2**10
# Spare states keep training out of local optima.
_FIRST_SIZES = {"states": 8, "window": 4, "hidden": 64, "layers": 2}

# Our own classes by their names in files. Each is imported when a file names it.
BUILT_IN_MODELS = {
    "nsc": "neuralpolar.models.NSC",
    "neural_trellis": "neuralpolar.models.NeuralTrellis",
    "neural_drift": "neuralpolar.models.NeuralDrift",
    "mine": "neuralpolar.models.MINE",
    "receiver": "neuralpolar.models.received.Received",
}
# The variants of those to which users have given names.
NAMED_VARIANTS: dict[str, type["LearnedModel"]] = {}


def sizes_of(options: Config, process: InputProcess | None = None) -> Config:
    """The options, with the size that training starts from in place of each "auto"."""
    first = _FIRST_SIZES | ({"states": 4} if process and process.start is not None else {})
    return {key: first.get(key, size) if size == "auto" else size for key, size in options.items()}


class LearnedModel(Model):
    """A model that is trained on samples and stored in a file.

    Attributes:
        options: The constructor's arguments, apart from `layout` and `process`.
        reader: The network behind `embed`.
    """

    options: Config
    reader: "EmbeddingNetwork"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if (name := vars(cls).get("architecture")) and is_users(cls):
            is_taken = NAMED_VARIANTS.get(name, cls).__module__ != cls.__module__
            if name in BUILT_IN_MODELS or is_taken:
                raise InputError(f"architecture={name!r} is taken; give {cls.__name__} another")
            NAMED_VARIANTS[name] = cls

    @property
    def fitted_receiver(self) -> Receiver | None:
        """The conventional receiver whose logits the network corrects, if it started from one."""
        return cast(Receiver | None, self._modules.get("equaliser"))

    def start_behind(self, shortener: Shortener) -> None:
        """Start as a least-squares trellis, behind which a new E learns corrections from zero."""
        device = device_of(self)
        self._modules.pop("equaliser", None)
        self._modules["shortener"] = shortener.to(device)
        features = self.options.get("embedding", 2)
        self.reader = EmbeddingNetwork(shortener.shown, self.options, features)
        self.reader.to(device)
        self.width = max(self.width, shortener.width)

    @from_anywhere
    def calibrate(self, y: Tensor) -> None:
        """Take the offset and scale of the network's inputs from a sample of outputs."""
        if receiver := self.fitted_receiver:
            y = receiver.shown_of(receiver(y))
        self.reader.calibrate(self.shortener(y)[2] if self.shortener else y)

    def start_from(self, receiver: Receiver, window: int) -> None:
        """Start as a conventional receiver, behind which a new E learns corrections from zero.

        `window` counts only if the model's own is "auto".
        """
        options, bits = self.options, self.layout.bits_per_symbol
        options["window"] = window if options["window"] == "auto" else options["window"]
        extra = -(-receiver.corrections // bits)
        reader = EmbeddingNetwork(receiver.shown, options, self.reader.features + extra)
        self._modules["equaliser"] = receiver.to(device_of(self))
        self.reader = reader.to(device_of(self))
        self.reader.network.silence(lambda outputs: outputs.view(bits, -1)[:, -extra:])

    def correcting_networks(self) -> list[Perceptron]:
        """The networks whose last layers are zero for as long as the model equals its start."""
        return [self.reader.network]

    def _features(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """E's features for each bit and, behind a receiver, that receiver's corrected logits."""
        if not (receiver := self.fitted_receiver):
            return self.reader(y), None
        features, corrections = self._correct(receiver, observations := receiver(y))
        return features, receiver.logits(observations, corrections)

    def receiver_corrections(self, observations: Tensor) -> Tensor:
        return self._correct(cast(Receiver, self.fitted_receiver), observations)[1]

    def _correct(self, receiver: Receiver, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Run E on observations. Return its features, and its corrections for `Receiver.logits`."""
        outputs = self.reader(receiver.shown_of(observations))
        extra = -(-receiver.corrections // self.layout.bits_per_symbol)
        return outputs[..., :-extra], outputs[..., -extra:].reshape(*observations.shape[:2], -1)

    def _add_prior(self, process: InputProcess | None) -> None:
        """Give the model its second, constant embedding: that of the input alone."""
        self.process = check_process(process)
        if process:
            self.input_reader = Constant(self.layout, self.reader.features)

    def prior(self) -> "LearnedModel":
        """The model of P(u_i | earlier bits): the same F, G and H on the constant embedding."""
        if "input_reader" not in self._modules:
            raise InputError("this model has learned no prior")
        return with_parts(self, reader=self.input_reader)


def learned_prior(model: Model) -> Model | None:
    """What a model has learned of its input process alone, if it has learned that."""
    has_prior = isinstance(model, LearnedModel) and "input_reader" in dict(model.named_children())
    return cast(LearnedModel, model).prior() if has_prior else None


def embedding_network(model: Model) -> "EmbeddingNetwork | None":
    """The model's E, if that is a network on a window of outputs."""
    reader = dict(model.named_children()).get("reader")
    return reader if isinstance(reader, EmbeddingNetwork) else None


def is_trained(model: Model) -> bool:
    """Whether `train` has seen it, or at least its `EmbeddingNetwork` has been given a scale."""
    network = embedding_network(model)
    return network.is_calibrated if network else bool(model.provenance)


class Constant(nn.Module):
    """An `EmbeddingNetwork` that gives every bit the same features."""

    def __init__(self, layout: Layout, features: int) -> None:
        super().__init__()
        self.bits_per_symbol = layout.bits_per_symbol
        self.features = nn.Parameter(torch.randn(features))

    def forward(self, y: Tensor) -> Tensor:
        return self.features.expand(y.shape[0], y.shape[1] * self.bits_per_symbol, -1)


class EmbeddingNetwork(Scaled):
    """Map the output symbols within `window` steps of each bit to `features` numbers."""

    def __init__(self, layout: Layout, options: Config, features: int) -> None:
        super().__init__(layout)
        window, hidden, layers = (sizes_of(options)[key] for key in ("window", "hidden", "layers"))
        self.window = whole_number("window", window, 0, MAX_WINDOW)
        self.features = features
        inputs = (2 * self.window + 1) * (layout.real_values + 1)
        self.network = Perceptron(inputs, hidden, layers, layout.bits_per_symbol * features)

    def forward(self, y: Tensor) -> Tensor:
        """Map ``[frames, symbols, ...]`` to ``[frames, bits, features]``."""
        values = self.scaled(y, next(self.parameters()).dtype)
        kernel = None if is_traced() else current_mode().window_kernel
        outputs = kernel(self, values) if kernel else self.of_windows(values)
        return outputs.unflatten(2, (-1, self.features)).flatten(1, 2)

    def of_windows(self, values: Tensor) -> Tensor:
        """The network's outputs for each symbol of scaled ``[frames, symbols, real values]``."""
        # The extra value marks the positions beyond the ends of the block.
        marked = nn.functional.pad(values, (0, 1), value=-1)
        padded = nn.functional.pad(marked, (0, 0, self.window, self.window))
        padded[..., -1] += 1
        return self.network(padded.unfold(1, 2 * self.window + 1, 1).flatten(2))
