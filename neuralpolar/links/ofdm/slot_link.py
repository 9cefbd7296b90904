"""A simulator of OFDM slots as a `Link`: its samples as training takes them."""

import math
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Samples, Simulation, Source, Splits
from neuralpolar.checks import Config
from neuralpolar.equalisers.coherent import WINDOW_OF_ONE_TAP
from neuralpolar.equalisers.least_squares import Fit
from neuralpolar.links.ofdm.adaptive import Adaptive, Slots
from neuralpolar.links.ofdm.gains import Estimate
from neuralpolar.models.base import Model
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import without_autocast
from neuralpolar.training.link import Link, SimulatedLink

_BITS_AT_ONCE = 2**17
# An estimate has slipped if x costs this many nats a bit more than its logits expect.
_SURPRISE = 0.05
_KEPT_BITS = {Purpose.TRAINING: 2**20, Purpose.DESIGN: 2**21, Purpose.TEST: 2**24}


class SlotLink(SimulatedLink):
    """A simulator of OFDM slots, whose gains an `Adaptive` receiver estimates."""

    needs_receiver = True

    def __init__(self, config: Config, source: Simulation) -> None:
        super().__init__(config, source)
        self._observed: dict[bytes, Splits] = {}

    def at_lengths(self, *lengths: int) -> Link:
        return self

    def observed_by(self, model: Model) -> Splits:
        if not isinstance(receiver := model.fitted_receiver, Adaptive):
            return self.splits
        if (key := receiver.digest()) not in self._observed:
            sources = (Observed(self.source, receiver, purpose) for purpose in _KEPT_BITS)
            self._observed = {key: Splits(*sources)}
        return self._observed[key]

    def _fit(self, layout: Layout, generator: torch.Generator) -> Fit:
        receiver = Adaptive.fitted(layout, self.source, generator)
        source = Observed(self.source, receiver, Purpose.TRAINING)
        drawn = source.some(max(1, 2**18 // source.slot_bits), source.slot_bits, generator)
        rows, bits = drawn.y.flatten(0, 1), drawn.x.reshape(-1, receiver.width)
        rate = receiver.choose_metric(lambda cells: rows[None, cells], bits)
        return Fit(receiver, WINDOW_OF_ONE_TAP, rate)


class Observed(Source):
    """Observed slots. Estimating is slow, so they are made on the first request and then kept.

    Without pilots, a decoder tries each rotation of each estimate. Here the one that fits x best
    stands for them all, and the bits that it takes to name it are charged to the frame's rate.
    """

    def __init__(self, source: Source, receiver: Adaptive, purpose: Purpose) -> None:
        self.source, self.receiver, self.purpose = source, receiver, purpose
        self.slot_bits = receiver.slot.data * receiver.width
        self._length, self._seed, self._kept = 0, 0, list[Tensor]()

    def layout(self, generator: torch.Generator) -> Layout:
        return self.receiver.observed

    def frames_available(self, n: int) -> int:
        return max(256, _KEPT_BITS[self.purpose] // self._whole(n))

    def longest_block(self, n: int) -> int:
        return min(n, 1 << self.slot_bits.bit_length() - 1) if self.receiver.rotations > 1 else n

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        def numbers(count: int) -> Tensor:
            return torch.randint(count, (frames,), generator=generator, device=generator.device)

        # A short block to train on may lie anywhere in its slot, but a code starts with it.
        spare = (self._whole(n) - n) // self.receiver.width * (self.purpose == Purpose.TRAINING)
        count = self.frames_available(n)
        return self._blocks(count, numbers(count), numbers(spare + 1), n, generator)

    def distinct(self, first: int, frames: int, n: int, generator: torch.Generator) -> Samples:
        numbers = torch.arange(first, first + frames, device=generator.device)
        return self._blocks(first + frames, numbers, 0 * numbers, n, generator)

    def _whole(self, n: int) -> int:
        return n + -n % self.slot_bits

    def _blocks(
        self, count: int, frames: Tensor, starts: Tensor, n: int, generator: torch.Generator
    ) -> Samples:
        if (length := self._whole(n)) != self._length:
            self._length, self._seed, self._kept = length, generator.initial_seed(), []
        pieces = [[kept.to(generator.device) for kept in self._kept]] if self._kept else []
        while (done := sum(len(piece[0]) for piece in pieces)) < count:
            draws = stream(self._seed, self.purpose, generator.device, done)
            with self.source.seeded_by(draws):
                drawn = self.source.draw(-(-_BITS_AT_ONCE // length), length, draws)
            for rows, slots in self.receiver.batches(drawn.y):
                pieces.append(_chosen(slots, drawn.x[rows]))
        self._kept = list(map(torch.cat, zip(*pieces, strict=True))) if pieces[1:] else pieces[0]
        (x, y, costs), width = self._kept, self.receiver.width
        cells = starts[:, None] + torch.arange(-(-n // width), device=starts.device)
        bits = x.view(len(x), -1, width)[frames[:, None], cells].flatten(1)[:, :n]
        return Samples(bits, y[frames[:, None], cells], None, 1 - costs[frames] / length)


@torch.no_grad()
@without_autocast()
def _chosen(slots: Slots, x: Tensor) -> list[Tensor]:
    """x, its observations, and the bits that their choice costs."""
    receiver, best = slots.receiver, slots.observations(slots.estimate)
    costs, rows = torch.zeros(len(x), device=x.device), torch.arange(len(x), device=x.device)
    least, believed = torch.full_like(costs, torch.inf), torch.zeros_like(costs)

    def consider(part: Slots, estimates: list[Estimate], share: float) -> None:
        for estimate, rotation in product(estimates, range(receiver.rotations)):
            logits = receiver.logits(observed := part.observations(estimate, rotation))
            cost = -math.log(share / (len(estimates) * receiver.rotations))
            nats = softplus(logits * (1 - 2 * x[rows])).sum(1) + cost
            chosen = rows[is_better := nats < least[rows]]
            best[chosen], least[chosen] = observed[is_better], nats[is_better]
            believed[chosen] = (softplus(logits) - logits * logits.sigmoid()).sum(1)[is_better]
            costs[chosen] = cost / math.log(2)

    if receiver.rotations > 1:
        consider(slots, [slots.estimate], 0.9)
        if len(rows := rows[least > believed + _SURPRISE * x.shape[1]]):
            consider(part := slots[rows], part.alternatives(), 0.1)
    return [x, best, costs]
