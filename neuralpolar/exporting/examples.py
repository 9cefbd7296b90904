"""Made-up outputs of a channel that only a model knows, on which an exported file is checked."""

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel
from neuralpolar.channels.layout import Layout
from neuralpolar.decoding.equalising import equalise
from neuralpolar.equalisers.receiver import Receiver, labels_of
from neuralpolar.equalisers.scaling import Scaled
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.models.base import Model

_ROUNDS, _STEPS = 6, 30


def example_outputs(model: Model, x: Tensor, generator: torch.Generator) -> Tensor:
    """Outputs for the bits x, from nearly pure noise in the first frame to clean in the last.

    Without an equaliser to aim at, a symbol is drawn again while the logits speak against its bits.
    """
    y, bits = _drawn(model, x, generator), model.layout.bits_per_symbol
    clean_share = torch.linspace(0.5, 1.2, len(x)).clamp(max=1).view(-1, *[1] * (y.ndim - 1))
    if receiver := model.fitted_receiver:
        return y + clean_share * (_on_points(receiver, x, y) - y)
    for shortener in (part for part in model.modules() if isinstance(part, Shortener)):
        return y + 0.95 * clean_share * (_in_layout(model.layout, shortener.expected(x)) - y)
    redraw_chance = torch.linspace(0.2, 1.5, len(x))[:, None]
    for _ in range(_ROUNDS * bits):
        is_wrong = (equalise(model, y, x.shape[1]) > 0) != x.bool()
        is_wrong = torch.nn.functional.pad(is_wrong, (0, -x.shape[1] % bits))
        is_wrong = is_wrong.unflatten(1, (-1, bits)).any(2)
        is_wrong &= torch.rand(is_wrong.shape, generator=generator) < redraw_chance
        y[is_wrong] = _drawn(model, x, generator)[is_wrong]
    return y


@torch.enable_grad()
def _on_points(receiver: Receiver, x: Tensor, start: Tensor) -> Tensor:
    """Outputs near `start` that the receiver maps to the points of x."""
    filled = torch.nn.functional.pad(x, (0, -x.shape[1] % receiver.layout.bits_per_symbol))
    labels = labels_of(filled, receiver.width).unflatten(1, (-1, receiver.streams))
    points = receiver.points[torch.arange(receiver.streams), labels]
    change, scale = torch.zeros_like(start, requires_grad=True), start.std((0, 1))
    optimiser = torch.optim.LBFGS([change], max_iter=_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        error = (receiver.z(receiver(start + scale * change)) - points).square().sum()
        (change.grad,) = torch.autograd.grad(error, change)
        return error

    optimiser.step(loss)
    return start + scale * change.detach()


def _drawn(model: Model, x: Tensor, generator: torch.Generator) -> Tensor:
    """Values of the form, the offset and the scale that the model knows."""
    layout, parts = model.layout, list(model.modules())
    shape = len(x), *layout.block_shape(x.shape[1])
    if channel := next((part for part in parts if isinstance(part, Channel)), None):
        y = channel(x, generator=generator)
        return y.to(torch.complex64 if y.is_complex() else torch.float32)
    values = torch.randn(*shape[:2], layout.real_values, generator=generator)
    readers = (p for p in reversed(parts) if isinstance(p, Scaled) and p.layout == layout)
    reader = next(readers, None)
    outputs = (values * reader.scale + reader.mean).float() if reader else 4 * values
    return _in_layout(layout, outputs)


def _in_layout(layout: Layout, values: Tensor) -> Tensor:
    """From ``[frames, symbols, real values]``."""
    values = values.reshape(*values.shape[:2], *layout.shape, *[2] * layout.is_complex)
    return torch.view_as_complex(values.contiguous()) if layout.is_complex else values
