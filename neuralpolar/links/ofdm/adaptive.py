"""The receiver for OFDM slots, which estimates each slot's gains and noise anew."""

import copy
import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.layout import Layout, Slot
from neuralpolar.channels.modulated import PSK, QAM
from neuralpolar.channels.sources import Samples, Source
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.codes.placement import Decisions, Stage, frozen_of
from neuralpolar.codes.polar import PolarCode
from neuralpolar.devices import moved, with_doubles
from neuralpolar.equalisers.coherent import OneTap
from neuralpolar.equalisers.receiver import labels_of
from neuralpolar.links.ofdm.gains import (
    ROUNDS,
    Estimate,
    GainEstimator,
    alternatives,
    blind_estimate,
)
from neuralpolar.links.ofdm.prior import MOST_TERMS, GainPrior
from neuralpolar.tensors import check_numbers, power

_SLOTS, _MOST_CELLS = 2048, 2**22
_CELLS_ON_THE_HOST, _CELLS_ON_A_GPU = 2**17, 2**24
# The share of the noise that neighbouring cells may have in common.
_MISSED = 0.2
_CODED_ROUNDS, _SURE = 2, 15.0


class Adaptive(OneTap):
    """A receiver whose observations are a slot's data cells, by way of a `GainEstimator`.

    Args:
        layout: One with a `slot`.
        shapes: The numbers of the prior's shapes over time and over frequency.
        rounds: The rounds with soft decisions. With none, it is the LMMSE receiver.
    """

    kind = "adaptive"
    over_time: Tensor
    over_frequency: Tensor
    powers: Tensor
    noise_levels: Tensor

    def __init__(self, layout: Layout, shapes: Sequence[int], rounds: int = ROUNDS) -> None:
        super().__init__()
        if not (slot := layout.slot):
            raise InputError(f"a receiver for slots cannot take {layout}")
        self.layout, self.slot = layout, slot
        self.rounds = whole_number("rounds", rounds, 0, ROUNDS)
        self._add_demapper(layout.bits_per_symbol, 2, 1)
        time, frequency = (whole_number("shapes", count, 1, MOST_TERMS) for count in shapes)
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

    @classmethod
    def fitted(cls, layout: Layout, source: Source, generator: torch.Generator) -> "Adaptive":
        """Learn the receiver's prior from a simulator's slots. Its metric is Gaussian."""
        slot, gains = (mapper := cls(layout, (1, 1))).slot, []
        count = max(64, min(_SLOTS, _MOST_CELLS // (slot.symbols * slot.carriers)))
        for first in range(0, count, 512):
            drawn = source.draw(min(512, count - first), slot.data * mapper.width, generator)
            y = drawn.y / drawn.y.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
            y = y * power(y).mean((1, 2), keepdim=True).clamp(min=1e-12).rsqrt()
            gains.append(y / mapper.cells(drawn.x))
        if not (measured := torch.cat(gains)).isfinite().all():
            raise InputError("propagate returned NaN or infinite values")
        if not (prior := GainPrior.of_slots(measured)):
            raise InputError(
                "the received slots show no gain that their cells share, so none can be estimated; "
                "check that propagate returns the slots that it is given, faded and with noise"
            )
        receiver = cls(layout, prior.powers.shape).to(measured.device)
        receiver.over_time.copy_(torch.view_as_real(prior.over_time))
        receiver.over_frequency.copy_(torch.view_as_real(prior.over_frequency))
        receiver.powers.copy_(prior.powers)
        receiver.noise_levels.copy_(prior.noise_levels)
        receiver.points.copy_(torch.view_as_real(receiver.constellation))
        receiver.tails.fill_(300)
        receiver.spreads.fill_(receiver.usual_scale)
        return receiver

    @property
    def title(self) -> str:  # type: ignore[override]
        if not self.slot.pilots:
            return "blind gain estimate"
        return "LMMSE estimate from pilots" + " and decisions" * bool(self.rounds)

    @property
    def options(self) -> Config:
        rounds = {} if self.rounds == ROUNDS else {"rounds": self.rounds}
        return {"shapes": list(self.powers.shape), **rounds}

    def conventional(self) -> "Adaptive":
        other = copy.deepcopy(self)
        other.rounds = 0 if self.slot.pilots else self.rounds
        return other

    def decoding_stage(self, code: PolarCode, decode: Stage) -> Stage:
        return partial(self._decode_slots, code, decode)

    def _decode_slots(self, code: PolarCode, decode: Stage, y: Tensor, frozen: Tensor) -> Decisions:
        if self.has_observed(y) or not len(y):
            return decode(self(y), frozen)
        check_numbers(y)
        parts = ((slots, frozen_of(frozen, rows)) for rows, slots in self.batches(y))
        batches = [SlotSearch(code, *part, decode).run() for part in parts]
        return Decisions(*map(torch.cat, zip(*batches, strict=True)))

    def misfit(self, samples: Samples) -> str | None:
        """Report gains that the prior lacks. They pass for noise that neighbouring cells share."""
        if (count := samples.x.shape[1] // self.width) < 16:
            return None
        labels = labels_of(samples.x[:, : count * self.width], self.width)
        rows, sent = samples.y[:, :count].cpu(), self.constellation[labels.cpu()]
        errors = (torch.view_as_complex(self.z(rows)[:, :, 0].contiguous()) - sent) / sent.sgn()
        errors = errors.sgn() * (errors.abs() * rows[..., -1].rsqrt()).clamp(max=3)
        share = float((errors[:, 1:] * errors[:, :-1].conj()).mean().abs() / power(errors).mean())
        missed = f"its prior misses changes of the gain that make {share:.0%} of the noise"
        return None if share < _MISSED else missed

    def observe(self, y: Tensor) -> Tensor:
        """The data cells' observations. Without pilots, they hold only up to a rotation."""
        batches = [slots.observations(slots.estimate) for _, slots in self.batches(y)]
        cells = y.shape[1] // self.slot.symbols * self.slot.data
        return torch.cat(batches) if batches else y.real.new_empty(0, cells, *self.observed.shape)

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
        size, count = self.slot.data, x.shape[1] // self.width
        data = self.constellation.to(x.device)[labels_of(x[:, : count * self.width], self.width)]
        spare = -(-x.shape[1] // (self.width * size)) * size - count
        return filled_slots(self.slot, pad(data, (0, spare)).view(-1, size))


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
        estimate = estimator.from_known(pilots := pilot_grid(slot).to(device))
        if receiver.rounds:
            estimator.tilt(estimate := estimator.refined(estimate, pilots, 2), pilots)
            estimate = estimator.refined(estimate, pilots, receiver.rounds - 2)
        self.estimate = estimate

    def alternatives(self) -> list[Estimate]:
        """For slots without pilots: other estimates that fit y almost as well."""
        return alternatives(self.estimator, self.estimate, self.receiver.rotations)

    def __getitem__(self, frames: Tensor) -> "Slots":
        part, within = copy.copy(self), torch.arange(self.slots, device=frames.device)
        rows = (frames[:, None] * self.slots + within).flatten().to(self.estimator.y.device)
        part.estimator, part.estimate = self.estimator[rows], self.estimate[rows]
        return part

    def observations(self, estimate: Estimate, rotation: int = 0) -> Tensor:
        pairs, receiver = self.estimator.pairs(estimate).flatten(1, 2), self.receiver
        pairs = pairs.index_select(1, _data_cells(receiver.slot).to(pairs.device))
        angle = 2 * math.pi * rotation / receiver.rotations
        pairs[..., 1] *= complex(math.cos(angle), math.sin(angle))
        return receiver.of_pairs(pairs.view(-1, self.slots * pairs.shape[1], 2).to(self.home))

    def estimate_for(self, x: Tensor) -> tuple[Estimate, Tensor]:
        """The estimate if those bits were sent, and the nats by which y favours them."""
        first, known = self.estimate, self.receiver.cells(x.to(self.estimator.y.device))
        estimate = self.estimator.from_known(known, first.noise)
        nats = (estimate.evidence - first.evidence).view(len(x), -1).sum(1)
        return replace(estimate, noise=first.noise), nats.to(self.home)


class SlotSearch:
    """Decodes a batch of slots, with the code's help in estimating their gains.

    The best estimate is decoded in each rotation. A frame that is still in doubt is then tried
    with the other estimates, and with the one that its best codeword gives. The likeliest wins.
    """

    def __init__(self, code: PolarCode, slots: Slots, frozen: Tensor, decode: Stage) -> None:
        self.code, self.slots, self.frozen, self.decode = code, slots, frozen, decode
        self.best = decode(slots.observations(slots.estimate), frozen)
        self.scores = torch.full_like(self.best.passed, -torch.inf, dtype=torch.float32)

    def run(self) -> Decisions:
        slots, rotations, best = self.slots, self.slots.receiver.rotations, self.best
        if not slots.receiver.rounds or (rotations == 1 and self.code.crc and best.passed.all()):
            return best
        rows = torch.arange(len(best.passed), device=best.passed.device)
        self.scores = self._score(rows, best)
        for rotation in range(1, rotations):  # a wrong one may give a near codeword that passes
            self._try(rows, slots.observations(slots.estimate, rotation))
        if rotations > 1 and len(rows := self._in_doubt(rows)):
            part = slots[rows]
            for estimate, rotation in product(part.alternatives(), range(rotations)):
                self._try(rows, part.observations(estimate, rotation))
        for _ in range(_CODED_ROUNDS):
            if len(rows := self._in_doubt(rows)):
                part = slots[rows]
                estimate = part.estimate_for(self._codewords(rows, best.message[rows]))[0]
                rows = self._try(rows, part.observations(estimate))
        return best

    def _in_doubt(self, rows: Tensor) -> Tensor:
        """The frames that fail the CRC, or fit no better than the best wrong word might."""
        is_unsure = self.scores[rows] < self.code.k * math.log(2) + _SURE
        return rows[~self.best.passed[rows] | is_unsure]

    def _try(self, rows: Tensor, observations: Tensor) -> Tensor:
        """Decode those frames from these observations, and return the frames that gain by it."""
        decisions = self.decode(observations, frozen_of(self.frozen, rows))
        scores = self._score(rows, decisions)
        better = rows[is_better := scores > self.scores[rows] + 1e-3]
        for kept, new in zip((*self.best, self.scores), (*decisions, scores), strict=True):
            kept[better] = new[is_better]
        return better

    def _score(self, rows: Tensor, decisions: Decisions) -> Tensor:
        """The evidence for each message's codeword. A failed CRC loses only a tie."""
        codewords = self._codewords(rows, decisions.message)
        return self.slots[rows].estimate_for(codewords)[1] + decisions.passed

    def _codewords(self, rows: Tensor, messages: Tensor) -> Tensor:
        frozen = None if self.code.segment else frozen_of(self.frozen, rows)
        return self.code.encode(messages, frozen)


def constellation(bits: int) -> PSK | QAM:
    return QAM(2**bits) if bits % 2 == 0 else PSK(2**bits)


def pilot_grid(slot: Slot) -> Tensor:
    """``[symbols, carriers]``: pseudo-random QPSK at the pilots, and zero elsewhere."""
    turns = np.frombuffer(hashlib.shake_128(b"NPP slot").digest(len(slot.pilots)), np.uint8) >> 6
    grid = np.zeros(slot.symbols * slot.carriers, np.complex64)
    grid[list(slot.pilots)] = np.exp(0.5j * np.pi * (turns + 0.5))
    return torch.from_numpy(grid).view(slot.symbols, slot.carriers)


def filled_slots(slot: Slot, data: Tensor) -> Tensor:
    """``[slots, symbols, carriers]``: the pilots, among the points ``[slots, cells]``."""
    grid = moved(pilot_grid(slot), data.device).repeat(len(data), 1, 1)
    grid.flatten(1).index_copy_(1, moved(_data_cells(slot), data.device), data)
    return grid


def _data_cells(slot: Slot) -> Tensor:
    return torch.from_numpy(np.delete(np.arange(slot.symbols * slot.carriers), slot.pilots))
