"""Simulated OFDM slots of symbols by carriers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.base import Channel
from neuralpolar.channels.gaussian import noise_variance
from neuralpolar.channels.layout import MOST_CARRIERS, MOST_SYMBOLS, Layout, Slot
from neuralpolar.channels.modulated import complex_noise
from neuralpolar.channels.sources import Simulation, called
from neuralpolar.checks import Config, InputError, real_number, whole_number
from neuralpolar.devices import moved
from neuralpolar.formats.descriptions import describe_channel
from neuralpolar.links.ofdm.adaptive import constellation, filled_slots
from neuralpolar.links.ofdm.slot_link import SlotLink
from neuralpolar.seeds import random_bits
from neuralpolar.tensors import TensorLike, as_tensor
from neuralpolar.training.link import Link, as_link

_ORDERS = (2, 4, 8, 16, 64, 256, 1024)
_RAYS = 24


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
