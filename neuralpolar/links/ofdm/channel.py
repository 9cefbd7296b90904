"""Simulated OFDM slots of symbols by carriers, and their samples as training takes them."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.channels.base import Channel
from neuralpolar.channels.gaussian import noise_variance
from neuralpolar.channels.layout import MOST_CARRIERS, MOST_SYMBOLS, Layout, Slot
from neuralpolar.channels.modulated import complex_noise
from neuralpolar.channels.sources import Samples, Simulation, Source, Splits, called
from neuralpolar.checks import Config, InputError, real_number, whole_number
from neuralpolar.devices import moved
from neuralpolar.equalisers.coherent import WINDOW_OF_ONE_TAP
from neuralpolar.equalisers.least_squares import Fit
from neuralpolar.formats.descriptions import describe_channel
from neuralpolar.links.ofdm.adaptive import Adaptive, Slots, constellation, filled_slots
from neuralpolar.links.ofdm.gains import Estimate
from neuralpolar.models.base import Model
from neuralpolar.seeds import Purpose, random_bits, stream
from neuralpolar.tensors import TensorLike, as_tensor, without_autocast
from neuralpolar.training.link import Link, SimulatedLink, as_link

_ORDERS = (2, 4, 8, 16, 64, 256, 1024)
_RAYS = 24
_BITS_AT_ONCE = 2**17
# An estimate has slipped if x costs this many nats a bit more than its logits expect.
_SURPRISE = 0.05
_KEPT_BITS = {Purpose.TRAINING: 2**20, Purpose.DESIGN: 2**21, Purpose.TEST: 2**24}


def pilot_mask(pilots: TensorLike, carriers: int, symbols: int | None = None) -> np.ndarray:
    """Check a mask ``[symbols, carriers]``. Without `symbols`, any number of rows will do."""
    mask = as_tensor("pilots", pilots).numpy(force=True)
    if mask.ndim != 2 or mask.shape != (symbols or max(1, len(mask)), carriers):
        raise InputError(
            f"pilots has shape {list(mask.shape)}; expected [{symbols or 'period'}, {carriers}]"
        )
    if not np.isin(mask, (0, 1)).all():
        raise InputError("pilots must hold only true and false; it marks where they are")
    if mask.all():
        raise InputError("pilots marks every cell, which leaves none for data")
    return mask.astype(bool)


class OFDMLink(Channel):
    """Slots of Gray symbols and pilots, sent through a channel of your own, such as Sionna's.

    A frame fills a slot symbol by symbol, and random bits fill any cells that it leaves. The output
    is the received slot, ``[..., symbols, carriers]``. A longer frame takes several slots.

    Args:
        propagate: Maps complex ``[frames, symbols, carriers]`` of unit power to what is received,
            with its noise. It is given `generator` if it has such a parameter.
        symbols: The OFDM symbols in a slot, those with pilots included.
        carriers: The carriers in use.
        order: The points in the constellation: 2 or 8 for PSK, or 4 to 1024 for square QAM.
        pilots: bool ``[symbols, carriers]``: the cells that the receiver knows. By default none.

    Examples:
        >>> link = npl.channels.OFDMLink(lambda x: 1j * x + 0.1 * torch.randn_like(x))
        >>> link(torch.zeros(3, 1024)).shape
        torch.Size([3, 8, 128])
    """

    calls_users_code = True

    def __init__(
        self,
        propagate: Callable[..., Any],
        symbols: int = 8,
        carriers: int = 128,
        order: int = 2,
        pilots: TensorLike | None = None,
    ) -> None:
        super().__init__()
        if not callable(propagate):
            raise InputError(f"propagate={propagate!r} is not callable; it maps slots to slots")
        symbols = whole_number("symbols", symbols, 1, MOST_SYMBOLS)
        carriers = whole_number("carriers", carriers, 1, MOST_CARRIERS)
        if (order := whole_number("order", order)) not in _ORDERS:
            raise InputError(f"order={order} is no constellation's size; use one of {_ORDERS}")
        bits = order.bit_length() - 1
        cells = () if pilots is None else np.flatnonzero(pilot_mask(pilots, carriers, symbols))
        self.slot = Slot(symbols, carriers, tuple(map(int, cells)))
        self.layout = Layout(bits, (), True, slot=self.slot)
        self.propagate, self.mapper = propagate, constellation(bits)

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        slot, batch = self.slot, x.shape[:-1]
        spare = -x.shape[-1] % (slot.data * self.layout.bits_per_symbol)
        x = torch.cat([x, random_bits((*batch, spare), generator, x.device)], -1)
        sent = filled_slots(slot, self.mapper.symbols_for(x, generator).reshape(-1, slot.data))
        returned = called("propagate", self.propagate, sent, generator)
        y = as_tensor("the output of propagate", returned)
        if y.shape != sent.shape or not y.is_complex():
            raise InputError(
                f"propagate returned {y.dtype} of shape {list(y.shape)}; expected complex values "
                f"of the shape that it was given, {list(sent.shape)}"
            )
        y = moved(y.detach(), sent.device, torch.cfloat)
        return y.reshape(*batch, *self.layout.block_shape(x.shape[-1]))


@as_link.register
def _as_link(channel: OFDMLink, config: Config | None = None) -> Link:
    return SlotLink(config or describe_channel(channel), Simulation(channel))


class Multipath(OFDMLink):
    """OFDM slots in Rayleigh multipath, with exponential delays and Clarke's Doppler spectrum.

    Each slot has a channel of its own, which is scaled to unit power.

    Args:
        symbols: As for `OFDMLink`, like `carriers` and `order`.
        pilots: The numbers of the symbols that are all pilots, or a mask as for `OFDMLink`.
        delay_spread: The RMS delay times the carrier spacing.
        doppler: The Doppler spread times the length of a symbol.
        noise_var: As for `QAM`, like `ebn0_db`, `rate` and `esn0_db`. Pilots do not count.
        noise_spread_db: Each slot's noise lies evenly within this many dB of that.
    """

    calls_users_code = False

    def __init__(
        self,
        symbols: int = 10,
        carriers: int = 64,
        order: int = 4,
        pilots: Sequence[Any] | None = (2, 7),
        delay_spread: float = 0.005,
        doppler: float = 0.005,
        noise_var: float | None = None,
        ebn0_db: float | None = None,
        rate: float | None = None,
        noise_spread_db: float = 0.0,
        esn0_db: float | None = None,
    ) -> None:
        mask: Any = pilots
        if pilots is not None and np.ndim(pilots) < 2:
            last = whole_number("symbols", symbols, 1, MOST_SYMBOLS) - 1
            mask = np.zeros((last + 1, whole_number("carriers", carriers, 1, MOST_CARRIERS)), bool)
            mask[[whole_number("pilots", row, 0, last) for row in np.ravel(pilots).tolist()]] = True
        super().__init__(self._fade, symbols, carriers, order, mask)
        self.delay_spread = real_number("delay_spread", delay_spread, 0, 1)
        self.doppler = real_number("doppler", doppler, 0, 0.5)
        self.noise_var = noise_variance(noise_var, ebn0_db, rate, esn0_db, self.layout)
        self.noise_spread_db = real_number("noise_spread_db", noise_spread_db, 0, 60)

    def _fade(self, sent: Tensor, generator: torch.Generator | None) -> Tensor:
        frames, device = len(sent), sent.device
        angles, shares, levels = torch.rand(3, frames, _RAYS, generator=generator, device=device)
        times, bins = (torch.arange(count, device=device)[:, None] for count in sent.shape[1:])
        turns = self.doppler * (math.pi * angles[:, None]).cos() * times
        delays = self.delay_spread * torch.log1p(-shares[:, None]) * bins
        strengths = complex_noise((frames, 1, _RAYS), 1, generator, device)
        gains = (strengths * (2j * math.pi * turns).exp()) @ (2j * math.pi * delays).exp().mT
        gains = gains * gains.abs().square().mean((1, 2), keepdim=True).rsqrt()
        scales = 10 ** (self.noise_spread_db * (levels[:, :1, None] - 0.5) / 10)
        return gains * sent + scales * complex_noise(sent.shape, self.noise_var, generator, device)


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
