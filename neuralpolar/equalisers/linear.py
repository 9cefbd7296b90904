"""The conventional receiver for a steady link: a linear equaliser."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.layout import Layout
from neuralpolar.checks import Config, positive_number, whole_number
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.equalisers.scaling import LARGEST_SAMPLE, Scaled
from neuralpolar.tensors import filtered

MOST_REACH = 256
_SYMBOLS_AT_ONCE = 2**16


def companded(y: Tensor, knee: float | None) -> Tensor:
    return (y / knee).asinh() if knee else y


class Equaliser(Receiver, Scaled):
    """Map the outputs around each symbol to z, in which each label is a point in unit noise.

    The context of an observation is its symbol's own samples.

    Args:
        layout: The form of the channel's outputs.
        width: The bits in each stream.
        axes: The real numbers in each stream's z.
        before: The earlier symbols that the taps cover.
        after: The later ones.
        is_shaped: Whether it has `shares`.
        knee: Outputs beyond it are taken by their logarithm.

    Attributes:
        missing: ``[2, streams, reach + 1]``: the noise that is added at each distance from a
            block's start and end, where taps reach beyond it.
    """

    kind, title = "linear", "least-squares equaliser"
    taps: Tensor
    missing: Tensor

    def __init__(
        self,
        layout: Layout,
        width: int,
        axes: int,
        before: int,
        after: int,
        is_shaped: bool = False,
        knee: float | None = None,
    ) -> None:
        super().__init__(layout)
        self._add_demapper(width, axes, layout.real_values, is_shaped)
        self.knee = None if knee is None else positive_number("knee", knee)
        self.before, self.after = (whole_number("reach", n, 0, MOST_REACH) for n in (before, after))
        self.reach = max(before, after)
        shapes = {
            "taps": (self.streams * axes, layout.real_values, before + after + 1),
            "missing": (2, self.streams, self.reach + 1),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float32))

    @property
    def options(self) -> Config:
        sizes = {"width": self.width, "axes": self.axes, "before": self.before, "after": self.after}
        return sizes | super().options | ({"knee": self.knee} if self.knee else {})

    def observe(self, y: Tensor) -> Tensor:
        count, step = y.shape[1], _SYMBOLS_AT_ONCE
        if count <= step:
            return self._piece(y, 0, count)
        rows = self.taps.new_empty(len(y), count, self.observed.real_values)
        for start in range(0, count, step):
            rows[:, start : start + step] = self._piece(y, start, min(start + step, count))
        return rows

    def _piece(self, y: Tensor, start: int, stop: int) -> Tensor:
        first, last = max(0, start - self.before), min(y.shape[1], stop + self.after)
        values = self.scaled(companded(y[:, first:last], self.knee), self.taps.dtype)
        margins = self.before - (start - first), self.after - (last - stop)
        tamed = values.clamp(-LARGEST_SAMPLE, LARGEST_SAMPLE).mT
        z = filtered(pad(tamed, margins), self.taps).mT.unflatten(2, (self.streams, self.axes))
        times, most = torch.arange(start, stop, device=y.device), self.missing.shape[-1] - 1
        ends = times.clamp(max=most), (y.shape[1] - 1 - times).clamp(max=most)
        added = (self.missing[0][:, ends[0]] + self.missing[1][:, ends[1]]).T.expand(z.shape[:3])
        return self.rows(values[:, start - first : stop - first], z, added)
