"""The receiver for OFDM slots, which estimates each slot's gains and noise anew."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from neuralpolar.channels.sources import Layout, Source
from neuralpolar.checks import InputError, whole_number
from neuralpolar.devices import with_doubles
from neuralpolar.equalisers.coherent import OneTap
from neuralpolar.equalisers.receiver import labels_of
from neuralpolar.links.ofdm.blind import alternatives, blind_estimate
from neuralpolar.links.ofdm.channel import constellation, pilot_grid
from neuralpolar.links.ofdm.gains import ROUNDS, Estimate, GainEstimator
from neuralpolar.links.ofdm.prior import MOST_TERMS, GainPrior, power, prior_of_slots

_SLOTS, _MOST_CELLS = 2048, 2**22
_CELLS_ON_THE_HOST, _CELLS_ON_A_GPU = 2**17, 2**24


class Adaptive(OneTap):
    """Its observations are those of a slot's data cells. docs/receivers.md gives the method.

    Args:
        layout: One with a `slot`.
        shapes: The numbers of the prior's shapes over time and over frequency.

    Attributes:
        rounds: Those with soft decisions. With none, it is the LMMSE receiver.
    """

    kind = "adaptive"
    over_time: Tensor
    over_frequency: Tensor
    powers: Tensor
    noise_levels: Tensor

    def __init__(self, layout: Layout, shapes: Sequence[int]) -> None:
        super().__init__()
        if not (slot := layout.slot):
            raise InputError(f"a receiver for slots cannot take {layout}")
        self.layout, self.slot, self.rounds = layout, slot, ROUNDS
        self._add_demapper(layout.bits_per_symbol, 2, 1)
        time, frequency = (whole_number("shapes", own, 1, MOST_TERMS) for own in shapes)
        sizes = {
            "over_time": (slot.symbols, time, 2),
            "over_frequency": (slot.carriers, frequency, 2),
            "powers": (time, frequency),
            "noise_levels": (slot.carriers,),
        }
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float32))
        with torch.device("cpu"):
            self.constellation = constellation(self.width).points.to(torch.cfloat)
        # PSK has as many symmetries as points, and square QAM has four.
        self.rotations = 1 if slot.pilots else 2**self.width if self.width % 2 else 4

    @property
    def title(self) -> str:  # type: ignore[override]
        if not self.slot.pilots:
            return "blind gain estimate"
        return "LMMSE estimate from pilots" + " and decisions" * bool(self.rounds)

    @property
    def options(self) -> dict[str, Any]:
        return {"shapes": list(self.powers.shape)}

    def digest(self) -> bytes:
        return super().digest() + bytes([self.rounds])

    def conventional(self) -> "Adaptive":
        other = copy.deepcopy(self)
        other.rounds = 0 if self.slot.pilots else self.rounds
        return other

    def observe(self, y: Tensor) -> Tensor:
        """Without pilots, they hold only up to a rotation."""
        found = [own.observations(own.estimate) for _, own in self.batches(y)]
        empty = y.real.new_empty(
            0, y.shape[1] // self.slot.symbols * self.slot.data, *self.observed.shape
        )
        return torch.cat(found) if found else empty

    def batches(self, y: Tensor) -> Iterator[tuple[slice, "Slots"]]:
        if self.rotations > 1 and y.shape[1] > self.slot.symbols:
            raise InputError(
                f"without pilots a frame must fit in one slot of {self.slot.data * self.width} "
                "bits, since only the code tells a slot's phase; use a shorter code or add pilots"
            )
        device = with_doubles(y.device)  # the others lack complex factorisations too
        time, frequency = map(torch.view_as_complex, (self.over_time, self.over_frequency))
        prior = GainPrior(time, frequency, self.powers, self.noise_levels).to(device)
        cells = _CELLS_ON_THE_HOST if device.type == "cpu" else _CELLS_ON_A_GPU
        step = max(1, cells // (math.prod(y.shape[1:]) * max(1, 2**self.width // 16)))
        for start in range(0, len(y), step):
            yield (rows := slice(start, start + step)), Slots(self, prior, y[rows].detach())

    def cells(self, x: Tensor) -> Tensor:
        """``[slots, symbols, carriers]``: the cells for bits ``[frames, n]``, or 0 if unknown."""
        slot, count = self.slot, x.shape[1] // self.width
        labels = labels_of(x[:, : count * self.width], self.width)
        data = self.constellation.to(x.device)[labels]
        spare = -(-x.shape[1] // (self.width * slot.data)) * slot.data - count
        data = torch.cat([data, data.new_zeros(len(x), spare)], 1).view(-1, slot.data)
        grid = (pilots := pilot_grid(slot).to(x.device)).flatten().repeat(len(data), 1)
        return grid.index_copy_(1, self.data_cells.to(x.device), data).view(-1, *pilots.shape)

    @cached_property
    def data_cells(self) -> Tensor:
        return (pilot_grid(self.slot).flatten() == 0).nonzero()[:, 0]


class Slots:
    """A batch of frames, with the `estimate` of their slots' gains that y alone gives."""

    def __init__(self, receiver: Adaptive, prior: GainPrior, y: Tensor) -> None:
        slot, device = receiver.slot, prior.powers.device
        self.receiver, self.home, self.slots = receiver, y.device, y.shape[1] // slot.symbols
        slots = y.to(device).reshape(-1, slot.symbols, slot.carriers)
        self.estimator = estimator = GainEstimator(prior, slots, receiver.constellation.to(device))
        if not slot.pilots:
            self.estimate = blind_estimate(estimator, receiver.rotations)
            return
        found = estimator.from_known(pilots := pilot_grid(slot).to(device))
        if receiver.rounds:
            estimator.tilt(found := estimator.refined(found, pilots, 2), pilots)
        self.estimate = (
            estimator.refined(found, pilots, receiver.rounds - 2) if receiver.rounds else found
        )

    def alternatives(self) -> list[Estimate]:
        """Only slots without pilots have any."""
        rotations = self.receiver.rotations
        return alternatives(self.estimator, self.estimate, rotations) if rotations > 1 else []

    def __getitem__(self, frames: Tensor) -> "Slots":
        part, within = copy.copy(self), torch.arange(self.slots, device=frames.device)
        rows = (frames[:, None] * self.slots + within).flatten().to(self.estimator.y.device)
        part.estimator, part.estimate = self.estimator[rows], self.estimate[rows]
        return part

    def observations(self, found: Estimate, rotation: int = 0) -> Tensor:
        pairs, receiver = self.estimator.pairs(found).flatten(1, 2), self.receiver
        pairs = pairs.index_select(1, receiver.data_cells.to(pairs.device))
        angle = 2 * math.pi * rotation / receiver.rotations
        pairs[..., 1] *= complex(math.cos(angle), math.sin(angle))
        return receiver.of_pairs(pairs.view(-1, self.slots * pairs.shape[1], 2).to(self.home))

    def given(self, x: Tensor) -> tuple[Estimate, Tensor]:
        """The estimate if those bits were sent, and the nats by which y favours them."""
        first, known = self.estimate, self.receiver.cells(x.to(self.estimator.y.device))
        found = self.estimator.from_known(known, first.noise)
        found = Estimate(found.gains, found.variances, first.noise, found.evidence)
        return found, (found.evidence - first.evidence).view(len(x), -1).sum(1).to(self.home)


def fit_adaptive(layout: Layout, source: Source, generator: torch.Generator) -> Adaptive:
    """From slots of a simulator. Its metric is Gaussian."""
    assert layout.slot
    slot = layout.slot
    count = max(64, min(_SLOTS, _MOST_CELLS // (slot.symbols * slot.carriers)))
    mapper, gains = Adaptive(layout, (1, 1)), []
    for first in range(0, count, 512):
        drawn = source.draw(min(512, count - first), slot.data * mapper.width, generator)
        y = drawn.y / drawn.y.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        y = y * power(y).mean((1, 2), keepdim=True).clamp(min=1e-12).rsqrt()
        gains.append(y / mapper.cells(drawn.x))
    if not (measured := torch.cat(gains)).isfinite().all():
        raise InputError("propagate returned NaN or infinite values")
    if not (prior := prior_of_slots(measured)):
        raise InputError(
            "the received slots show no gain that their cells share, so none can be estimated; "
            "check that propagate returns the slots that it is given, faded and with noise"
        )
    found = Adaptive(layout, prior.powers.shape).to(measured.device)
    for name in "over_time", "over_frequency", "powers", "noise_levels":
        values = getattr(prior, name)
        getattr(found, name).copy_(torch.view_as_real(values) if values.is_complex() else values)
    found.points.copy_(torch.view_as_real(found.constellation))
    found.tails.fill_(300)
    found.spreads.fill_(found.usual_scale)
    return found
