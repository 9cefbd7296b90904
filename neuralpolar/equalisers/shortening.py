"""Fitting the least-squares trellis to samples, in closed form."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Source
from neuralpolar.devices import with_doubles
from neuralpolar.equalisers.regression import Regression
from neuralpolar.equalisers.scaling import LARGEST_SAMPLE, Scaled
from neuralpolar.equalisers.shortener import MOST_DEPTH, MOST_REACH, Shortener
from neuralpolar.tensors import without_autocast

_SYMBOLS = 1024
_MOST_TAPS = 200
_FEWEST_SYMBOLS = 1000
_REACHES = (*range(9), 10, 12, 14, 16, 20, 24, 32, 40, MOST_REACH)
# What a tap must win, in nats: a little for its time, and more than it would by chance.
_PRICE, _PRICE_OF_CHANCE = 2e-5, 1.25


@torch.no_grad()
@without_autocast()
def fit_shortener(
    layout: Layout, source: Source, frames: int, generator: torch.Generator
) -> Shortener | None:
    """With the deepest register that it can use. None if the samples do not suit one.

    It draws up to `frames` blocks of 1024 symbols.
    """
    bits, size = layout.bits_per_symbol, layout.real_values
    available = source.frames_available(bits)
    # With more bits a symbol, the level is no linear function of them.
    is_series = not (layout.variable_length or layout.slot)
    if bits > 2 or not is_series or available < _FEWEST_SYMBOLS or size > _MOST_TAPS:
        return None
    count = source.longest_block(_SYMBOLS * bits) // bits
    reach = min(MOST_REACH, (_MOST_TAPS // size - 1) // 2, count // 4)
    if not reach:
        return None
    with source.seeded_by(generator):
        drawn = source.draw(math.ceil(min(frames, 2 * available / count)), count * bits, generator)
    x, y = (tensor.to(with_doubles(tensor.device)) for tensor in (drawn.x, drawn.y))
    (scaling := Scaled(layout).to(y.device)).calibrate(y[:32])
    values = scaling.scaled(y, torch.float64).clamp(-LARGEST_SAMPLE, LARGEST_SAMPLE)
    fit = Regression.of(_rows(values, 1 - 2 * x.double(), reach, bits), bits, 1e-6)
    price = _PRICE + _PRICE_OF_CHANCE / min(available, len(values) * (count - 2 * reach))

    def used(before: int, after: int, history: int) -> list[int]:
        outputs = range(1 + (reach - before) * size, 1 + (reach + after + 1) * size)
        count = len(fit.moments)
        return [0, *outputs, *range(count - bits - history, count)]

    def cost(*reaches: int) -> float:
        root = torch.linalg.cholesky(fit.errors((columns := used(*reaches))[:-bits]))
        return float(root.diagonal().clamp(min=0.01).log().mean()) + price * len(columns)

    chosen = [reach] * 3
    for axis in 2, 0, 1, 2:
        options = [size for size in _REACHES if (axis == 2) <= size <= reach]
        earlier, later = chosen[:axis], chosen[axis + 1 :]
        chosen[axis] = min(options, key=lambda size: cost(*earlier, size, *later))
    before, after, history = chosen
    moments = fit.moments[kept := used(*chosen)][:, kept]
    shortener = Shortener(layout, before, after, history, min(history, MOST_DEPTH), 1)
    shortener.to(values.device).load_state_dict(scaling.state_dict() | {"moments": moments})
    return shortener


def _rows(values: Tensor, levels: Tensor, reach: int, bits: int) -> Iterator[Tensor]:
    """As in `Shortener.moments`, for `reach` symbols on each side and as many earlier bits."""
    for received, sent in zip(values.split(8), levels.split(8), strict=True):
        outputs = received.unfold(1, 2 * reach + 1, 1).mT.flatten(2)
        earlier = sent[:, reach * (bits - 1) :].unfold(1, reach + bits, bits)[:, : outputs.shape[1]]
        yield pad(torch.cat([outputs, earlier], 2), (1, 0), value=1).flatten(0, 1)
