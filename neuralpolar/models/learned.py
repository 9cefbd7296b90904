"""What the learned models share: their description, and the network that reads channel outputs."""

from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from neuralpolar.channels.inputs import InputProcess, check_process
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import InputError, whole_number
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.equalisers.scaling import Scaled
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.models.base import Model, with_parts
from neuralpolar.models.perceptron import Perceptron
from neuralpolar.modes import current_mode
from neuralpolar.tensors import device_of, from_anywhere
from neuralpolar.tracing import is_traced

MAX_WINDOW = 2**10
# Spare states keep training out of local optima.
_FIRST_SIZES = {"states": 8, "window": 4, "hidden": 64, "layers": 2}

ARCHITECTURES: dict[str, type["LearnedModel"]] = {}


def sizes_of(options: dict[str, Any], process: InputProcess | None = None) -> dict[str, Any]:
    """The options, with the size that training starts from in place of each "auto"."""
    first = _FIRST_SIZES | ({"states": 4} if process and process.start is not None else {})
    return {key: first.get(key, own) if own == "auto" else own for key, own in options.items()}


class LearnedModel(Model):
    """A model that is trained on samples and stored in a file.

    Attributes:
        architecture: The name under which files know the class. Setting it enters the class in
            `ARCHITECTURES`.
        options: The constructor's arguments, apart from `layout` and `process`.
        provenance: Plain values that say how it was trained.
        reader: The network behind `embed`.
        front_end: What brings a raw recording into the form that the model was trained on.
    """

    architecture: ClassVar[str]
    options: dict[str, Any]
    provenance: dict[str, Any]
    reader: "EmbeddingNetwork"
    front_end: FrontEnd | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if name := vars(cls).get("architecture"):
            if ARCHITECTURES.get(name, cls).__module__ != cls.__module__:
                raise InputError(f"architecture={name!r} is taken; give {cls.__name__} another")
            ARCHITECTURES[name] = cls

    @property
    def equaliser(self) -> Receiver | None:
        """The conventional receiver whose logits the network corrects, if it started from one."""
        return cast(Receiver | None, self._modules.get("equaliser"))

    @property
    def shortener(self) -> Shortener | None:
        """The least-squares trellis whose decisions the network reads, if it started from one."""
        return cast(Shortener | None, self._modules.get("shortener"))

    def start_behind(self, shortener: Shortener) -> None:
        """Become that trellis, with a new network whose corrections are zero."""
        device = device_of(self)
        self._modules.pop("equaliser", None)
        self._modules["shortener"] = shortener.to(device)
        self.reader = EmbeddingNetwork(
            shortener.shown, self.options, self.options.get("embedding", 2)
        )
        self.reader.to(device)
        self.width = max(self.width, shortener.width)

    @from_anywhere
    def calibrate(self, y: Tensor) -> None:
        """Take the offset and scale of the network's inputs from a sample of outputs."""
        if self.equaliser:
            y = self.equaliser.shown_of(self.equaliser(y))
        self.reader.calibrate(self.shortener(y)[2] if self.shortener else y)

    def start_from(self, equaliser: Receiver, window: int) -> None:
        """Become that receiver, with a new network whose corrections are zero.

        `window` counts only if the model's own is "auto".
        """
        options, bits = self.options, self.layout.bits_per_symbol
        options["window"] = window if options["window"] == "auto" else options["window"]
        features = self.reader.features + -(-equaliser.corrections // bits)
        reader = EmbeddingNetwork(equaliser.shown, options, features)
        self._modules["equaliser"] = equaliser.to(device_of(self))
        self.reader = reader.to(device_of(self))
        self.reader.network.silence(lambda outputs: self._split(outputs.view(1, bits, -1))[1])

    def _read(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The network's features of each bit, and the equaliser's corrected logit."""
        if not (equaliser := self.equaliser):
            return self.reader(y), None
        rows = equaliser(y)
        features, corrections = self._split(self.reader(equaliser.shown_of(rows)))
        return features, equaliser.logits(rows, corrections.reshape(*rows.shape[:2], -1))

    def corrections(self, rows: Tensor) -> Tensor:
        """What the network makes of its receiver's observations, for `Receiver.logits`."""
        assert self.equaliser
        found = self._split(self.reader(self.equaliser.shown_of(rows)))[1]
        return found.reshape(*rows.shape[:2], -1)

    def _split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        assert self.equaliser
        extra = -(-self.equaliser.corrections // self.layout.bits_per_symbol)
        return outputs[..., :-extra], outputs[..., -extra:]

    def _shape_for(self, process: InputProcess | None) -> None:
        """Give the model its second, constant embedding: that of the input alone."""
        self.process = check_process(process)
        if process:
            self.input_reader = Constant(self.layout, self.reader.features)

    def prior(self) -> "LearnedModel":
        """The model of P(u_i | earlier bits): the same F, G and H on the constant embedding."""
        if not hasattr(self, "input_reader"):
            raise InputError("this model has learned no prior")
        return with_parts(self, reader=self.input_reader)


def is_trained(model: Model) -> bool:
    """Whether `train` has seen it, or at least its `EmbeddingNetwork` has been given a scale."""
    reader = getattr(model, "reader", None)
    return (
        reader.is_calibrated
        if isinstance(reader, EmbeddingNetwork)
        else bool(getattr(model, "provenance", None))
    )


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

    def __init__(self, layout: Layout, options: dict[str, Any], features: int) -> None:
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
