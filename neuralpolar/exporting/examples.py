"""Frames on which to try an exported file. They come from the model alone."""

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel
from neuralpolar.decoding.equalising import equalise
from neuralpolar.equalisers.scaling import Scaled
from neuralpolar.models.base import Model

_ROUNDS = 6


def example_outputs(model: Model, x: Tensor, generator: torch.Generator) -> Tensor:
    """Outputs for the bits x, from nearly pure noise in the first frame to clean in the last.

    A symbol is drawn again while the model's logits speak against its bits.
    """
    y, bits = _drawn(model, x, generator), model.layout.bits_per_symbol
    redraw_chance = torch.linspace(0.2, 1.5, len(x))[:, None]
    for _ in range(_ROUNDS * bits):
        is_wrong = (equalise(model, y, x.shape[1]) > 0) != x.bool()
        is_wrong = torch.nn.functional.pad(is_wrong, (0, -x.shape[1] % bits))
        is_wrong = is_wrong.unflatten(1, (-1, bits)).any(2)
        is_wrong &= torch.rand(is_wrong.shape, generator=generator) < redraw_chance
        y[is_wrong] = _drawn(model, x, generator)[is_wrong]
    return y


def _drawn(model: Model, x: Tensor, generator: torch.Generator) -> Tensor:
    """Values of the form, the offset and the scale that the model knows."""
    layout, parts = model.layout, list(model.modules())
    shape = len(x), *layout.block_shape(x.shape[1])
    if channel := next((part for part in parts if isinstance(part, Channel)), None):
        y = channel(x, generator=generator)
        return y.to(torch.complex64 if y.is_complex() else torch.float32)
    values = torch.randn(*shape[:2], layout.real_values, generator=generator)
    readers = (
        part for part in reversed(parts) if isinstance(part, Scaled) and part.layout == layout
    )
    reader = next(readers, None)
    values = (values * reader.scale + reader.mean).float() if reader else 4 * values
    if layout.is_complex:
        values = torch.view_as_complex(values.view(*shape, 2))
    return values.view(shape)
