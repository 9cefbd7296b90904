"""The conventional receiver: a linear equaliser, and a metric for each point behind it."""

import copy
import math
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from neuralpolar.channels.sources import Layout
from neuralpolar.checks import InputError, whole_number
from neuralpolar.devices import moved
from neuralpolar.models.base import Model
from neuralpolar.receivers.scaling import Scaled
from neuralpolar.tensors import from_anywhere, may_use_kernel, with_kernels, without_autocast

_Model = TypeVar("_Model", bound=Model)
MOST_REACH = 256
MOST_AXES = 8
# Standard deviations beyond which a sample counts as no larger, since the taps spread it.
LARGEST_SAMPLE = 6.0
# No point is less likely than this, so a wild sample costs a few bits, or says nothing at all.
_LEAST_LIKELIHOOD = 1e-7
_SYMBOLS_AT_ONCE = 2**16


class Equaliser(Scaled):
    """Map the outputs around each symbol to z, in which each label is a point in unit noise.

    A stream is a group of `width` bits with a z of its own, such as one polarisation.

    Args:
        layout: The form of the channel's outputs.
        width: The bits in each stream.
        axes: The real numbers in each stream's z.
        before: The earlier symbols that the taps cover.
        after: The later ones.

    Attributes:
        points: ``[streams, labels, axes]``.
        tails: For each stream, the degrees of freedom of its Student-t metric.
        spreads: The square of that metric's scale.
        missing: ``[2, streams, reach + 1]``: the noise that is added at each distance from a
            block's start and end, where taps reach beyond it.
    """

    taps: Tensor
    points: Tensor
    tails: Tensor
    spreads: Tensor
    missing: Tensor

    def __init__(self, layout: Layout, width: int, axes: int, before: int, after: int) -> None:
        super().__init__(layout)
        self.width = whole_number("width", width, 1, 8)
        self.axes = whole_number("axes", axes, 1, MOST_AXES)
        self.before, self.after = (whole_number("reach", n, 0, MOST_REACH) for n in (before, after))
        self.streams, spare = divmod(layout.bits_per_symbol, width)
        if spare:
            raise InputError(f"streams of {width} bits do not make up {layout}")
        self.is_passed_over = False
        shapes = {
            "taps": (self.streams * axes, layout.real_values, before + after + 1),
            "points": (self.streams, 2**width, axes),
            "tails": (self.streams,),
            "spreads": (self.streams,),
            "missing": (2, self.streams, max(before, after) + 1),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float32))

    @property
    def options(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in ("width", "axes", "before", "after")}

    @property
    def shown(self) -> Layout:
        """What a network gets for each symbol: its samples, z, and z less its soft decision."""
        values = self.layout.real_values + 2 * self.streams * self.axes
        return Layout(self.layout.bits_per_symbol, (values,))

    @property
    def corrections(self) -> int:
        """The numbers for each symbol with which a network moves z and rescales the noise."""
        return self.streams * (self.axes + 1)

    @from_anywhere
    def forward(self, y: Tensor) -> Tensor:
        """``[frames, symbols, values]``: what is `shown`, and then each stream's added noise."""
        if self.is_passed_over:
            return y.to(self.taps.dtype)
        count, step = y.shape[1], _SYMBOLS_AT_ONCE
        if count <= step:
            return self._piece(y, 0, count)
        rows = self.taps.new_empty(len(y), count, self.shown.real_values + self.streams)
        for start in range(0, count, step):
            rows[:, start : start + step] = self._piece(y, start, min(start + step, count))
        return rows

    @torch.no_grad()
    @without_autocast()
    @with_kernels()
    def of_series(self, y: Tensor) -> Tensor:
        """`forward` for one series ``[symbols, ...]``, from the host and back to it."""
        return self(moved(y[None], self.taps.device))[0].cpu()

    def _piece(self, y: Tensor, start: int, stop: int) -> Tensor:
        first, last = max(0, start - self.before), min(y.shape[1], stop + self.after)
        values = self.scaled(y[:, first:last], self.taps.dtype)
        margins = self.before - (start - first), self.after - (last - stop)
        tamed = values.clamp(-LARGEST_SAMPLE, LARGEST_SAMPLE).mT
        z = conv1d(pad(tamed, margins), self.taps).mT.unflatten(2, (self.streams, self.axes))
        times, most = torch.arange(start, stop, device=y.device), self.missing.shape[-1] - 1
        ends = times.clamp(max=most), (y.shape[1] - 1 - times).clamp(max=most)
        added = (self.missing[0][:, ends[0]] + self.missing[1][:, ends[1]]).T.expand(z.shape[:3])
        sums = self.weighed(z, self.spreads + added, pad(self.points, (0, 1), value=1))
        decided = sums[..., :-1] / sums[..., -1:]
        own = values[:, start - first : stop - first]
        return torch.cat([own, z.flatten(2), (z - decided).flatten(2), added], dim=2)

    def shown_of(self, rows: Tensor) -> Tensor:
        return rows[..., : -self.streams]

    def z(self, rows: Tensor) -> Tensor:
        """``[..., streams, axes]``, from what `forward` gives."""
        size = self.streams * self.axes
        return rows.narrow(-1, self.layout.real_values, size).unflatten(-1, (self.streams, -1))

    def likelihoods(self, z: Tensor, spreads: Tensor) -> Tensor:
        """``[..., streams, labels]``, up to a factor that the labels share."""
        distances = sum(
            (z[..., axis, None] - self.points[..., axis]).square() for axis in range(self.axes)
        )
        logs = torch.log1p(distances / (self.tails * spreads)[..., None])
        logs = (logs * (-(self.tails[:, None] + self.axes) / 2)).clamp(min=-50)
        return logs.exp() + self._least_likelihood

    def weighed(self, z: Tensor, spreads: Tensor, table: Tensor) -> Tensor:
        """The sum of each stream's rows ``[streams, labels, ...]``, weighted by `likelihoods`."""
        is_plain = z.dtype == spreads.dtype == self.points.dtype == torch.float32
        if not (may_use_kernel(z) and is_plain) or z.requires_grad or spreads.requires_grad:
            return torch.einsum("...sl,slo->...so", self.likelihoods(z, spreads), table)
        from neuralpolar.kernels.standalone.metrics import weigh  # Numba loads slowly

        def of_stream(*own: Tensor) -> Tensor:
            rows, scales, points, weights, tail = (part.contiguous().numpy() for part in own)
            metric = points, weights, (tail.item() + self.axes) / 2, self._least_likelihood
            return torch.from_numpy(weigh(metric, rows, scales))

        given = z.flatten(0, -3).unbind(1), (self.tails * spreads).flatten(0, -2).unbind(1)
        found = list(map(of_stream, *given, self.points, table, self.tails))
        return (torch.stack(found, 1) if found[1:] else found[0]).view(*z.shape[:-1], -1)

    @property
    def _least_likelihood(self) -> float:
        return _LEAST_LIKELIHOOD * math.exp(-self.axes)

    @from_anywhere
    def logits(self, rows: Tensor, corrections: Tensor | None = None) -> Tensor:
        """``[frames, bits]``, from what `forward` gives."""
        z, spreads = self.z(rows), self.spreads + rows[..., -self.streams :]
        if corrections is not None:
            own = corrections[..., : self.corrections].unflatten(-1, (self.streams, -1))
            z, spreads = z + own[..., 1:], spreads * own[..., 0].clamp(-12, 12).exp()
        labels = torch.arange(2**self.width, device=rows.device)[:, None]
        ones = labels >> torch.arange(self.width - 1, -1, -1, device=rows.device) & 1
        table = torch.cat([ones, 1 - ones], 1).to(z.dtype).expand(self.streams, -1, -1)
        return torch.div(*self.weighed(z, spreads, table).chunk(2, -1)).log().flatten(1)

    def passed_over(self, model: _Model) -> _Model:
        """A twin of the model that takes for y what `forward` gives.

        A recording is equalised whole and cut afterwards, so that no block lacks its neighbours.
        """
        twin = model.twin(equaliser=(own := copy.copy(self)))
        own.is_passed_over = True
        twin.layout = Layout(self.layout.bits_per_symbol, (self.shown.real_values + self.streams,))
        return twin
