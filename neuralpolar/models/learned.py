"""What the learned models share: their description, and the network that reads channel outputs."""

import copy
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from neuralpolar.channels.inputs import InputProcess, check_process
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import InputError, whole_number
from neuralpolar.models.base import Model
from neuralpolar.tensors import in_tiles

MAX_WIDTH = 2**14
MAX_LAYERS = 16
MAX_WINDOW = 2**10

# Standard deviations beyond which an output counts as no larger. It keeps infinities out.
_LARGEST_INPUT = 30.0
# A file can name only a class that the program has already imported, never code of its own.
ARCHITECTURES: dict[str, type["LearnedModel"]] = {}


class LearnedModel(Model):
    """A model that is trained on samples and stored in a file.

    Attributes:
        architecture: The name under which files know the class. Setting it enters the class in
            `ARCHITECTURES`.
        options: The constructor's arguments, apart from `layout` and `process`.
        provenance: Plain values that say how it was trained.
        reader: The network behind `embed`.
    """

    architecture: ClassVar[str]
    options: dict[str, Any]
    provenance: dict[str, Any]
    reader: "Reader"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if name := vars(cls).get("architecture"):
            if ARCHITECTURES.get(name, cls).__module__ != cls.__module__:
                raise InputError(f"architecture={name!r} is taken; give {cls.__name__} another")
            ARCHITECTURES[name] = cls

    def _shape_for(self, process: InputProcess | None) -> None:
        """Give the model its second, constant embedding: that of the input alone."""
        self.process = check_process(process)
        if process:
            self.input_reader = Constant(self.layout, self.reader.features)

    def prior(self) -> "LearnedModel":
        """The model of P(u_i | earlier bits): the same F, G and H on the constant embedding."""
        twin = copy.copy(self)
        twin._modules = {**self._modules, "reader": self.input_reader}
        return twin


class Constant(nn.Module):
    """A `Reader` that gives every bit the same features."""

    def __init__(self, layout: Layout, features: int) -> None:
        super().__init__()
        self.bits_per_symbol = layout.bits_per_symbol
        self.features = nn.Parameter(torch.randn(features))

    def forward(self, y: Tensor) -> Tensor:
        return self.features.expand(len(y), y.shape[1] * self.bits_per_symbol, -1)


class Perceptron(nn.Module):
    """A network with `layers` hidden layers, applied along the last axis."""

    def __init__(self, inputs: int, hidden: int, layers: int, outputs: int) -> None:
        super().__init__()
        self.hidden = hidden = whole_number("hidden", hidden, 1, MAX_WIDTH)
        sizes = [inputs, *[hidden] * whole_number("layers", layers, 1, MAX_LAYERS), outputs]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))

    def forward(self, inputs: Tensor) -> Tensor:
        rows = inputs.flatten(0, -2)
        return in_tiles(self._apply_to, len(rows) * self.hidden, rows).unflatten(
            0, inputs.shape[:-1]
        )

    def _apply_to(self, values: Tensor) -> Tensor:
        *hidden, last = self.layers
        for layer in hidden:
            values = nn.functional.silu(layer(values), inplace=not torch.is_grad_enabled())
        return last(values)


class Reader(nn.Module):
    """Map the output symbols within `window` steps of each bit to `features` numbers."""

    mean: Tensor
    scale: Tensor

    def __init__(
        self, layout: Layout, window: int, hidden: int, layers: int, features: int
    ) -> None:
        super().__init__()
        if layout.variable_length:
            raise InputError("this channel's outputs vary in length; use model=neural_drift")
        self.layout = layout
        self.window = whole_number("window", window, 0, MAX_WINDOW)
        self.features = features
        # Double precision copes with any unit, and with a small signal on a large offset.
        self.register_buffer("mean", torch.zeros(layout.real_values, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(layout.real_values, dtype=torch.float64))
        inputs = (2 * self.window + 1) * (layout.real_values + 1)
        self.network = Perceptron(inputs, hidden, layers, layout.bits_per_symbol * features)

    @property
    def is_calibrated(self) -> bool:
        return bool(self.mean.any() or (self.scale != 1).any())

    def calibrate(self, y: Tensor) -> None:
        """Take the offset and scale of the outputs from a sample of them."""
        values = self._real(y).flatten(0, 1)
        values = values[values.isfinite().all(1)]
        if len(values) < 2:
            raise InputError("the channel's outputs are not finite")
        # Clipping the extremes keeps a few spikes from setting the scale.
        ordered, spikes = values.sort(0).values, len(values) // 1000
        spread, mean = torch.std_mean(values.clamp(ordered[spikes], ordered[-1 - spikes]), 0)
        self.mean.copy_(mean)
        self.scale.copy_(torch.where(spread > 0, spread, 1))

    def forward(self, y: Tensor) -> Tensor:
        """Map ``[frames, symbols, ...]`` to ``[frames, bits, features]``."""
        values = ((self._real(y) - self.mean) / self.scale).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        values = values.to(next(self.parameters()).dtype)
        # The extra value marks the positions beyond the ends of the block.
        marked = nn.functional.pad(values, (0, 1), value=-1)
        padded = nn.functional.pad(marked, (0, 0, self.window, self.window))
        padded[..., -1] += 1
        windows = padded.unfold(1, 2 * self.window + 1, 1).flatten(2)
        return self.network(windows).unflatten(2, (-1, self.features)).flatten(1, 2)

    def _real(self, y: Tensor) -> Tensor:
        values = torch.view_as_real(y.resolve_conj()) if y.is_complex() else y
        return values.double().reshape(*y.shape[:2], self.layout.real_values)
