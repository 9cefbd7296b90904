"""Gray constellations of unit mean power, in Gaussian noise and under Rayleigh fading."""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from neuralpolar.channels.base import IMPOSSIBLE, Channel, matched_filter
from neuralpolar.channels.gaussian import LARGEST_OUTPUT, noise_variance, white_noise
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError, flag, one_of, positive_number, whole_number
from neuralpolar.devices import moved
from neuralpolar.seeds import random_bits

# For each kind: its axes, whose bits are independent given y, and its largest order.
_KINDS = {"pam": (1, 64), "psk": (1, 64), "qam": (2, 4096)}
_RAYS = 32


class _Modulated(Channel):
    """Consecutive bits share a symbol, the first bit highest. Random ones fill up the last symbol.

    A symbol's bits are not independent given y, so the exact decoder is a trellis whose state holds
    the earlier bits on the same axis.
    """

    levels: Tensor
    kind, is_complex = "", True

    def __init__(
        self,
        order: int = 16,
        noise_var: float | None = None,
        ebn0_db: float | None = None,
        rate: float | None = None,
        esn0_db: float | None = None,
        mean_power: float | None = None,
    ) -> None:
        super().__init__()
        axes, most = _KINDS[kind := self.kind]
        orders = [2**bits for bits in range(axes, most.bit_length(), axes)]
        if (order := whole_number("order", order)) not in orders:
            raise InputError(f"order={order} is no size of {kind.upper()}; use one of {orders}")
        self.order, bits = order, order.bit_length() - 1
        self.axes = 2 if (kind, order) == ("psk", 4) else axes
        self.depth = bits // self.axes
        self.layout = Layout(bits, (), self.is_complex)
        self.noise_var = noise_variance(noise_var, ebn0_db, rate, esn0_db, self.layout)
        is_ratio = (ebn0_db, esn0_db) != (None, None)
        self._follows_power = is_ratio and mean_power is None
        if mean_power is not None:
            if not is_ratio:
                raise InputError(
                    "mean_power is what esn0_db or ebn0_db refers to; give one of them"
                )
            self.noise_var *= positive_number("mean_power", mean_power, 10)
        self.states, self.symmetric = 2 ** (self.depth - 1), self.depth == 1

        places = torch.arange(2**self.depth)
        places = (places ^ places >> 1).argsort().double()
        if kind == "psk" and self.axes == 1:
            angles = 2 * math.pi * places / order
            levels = torch.stack([angles.cos(), angles.sin()], 1)
        else:
            line = places.mean() - places
            levels = torch.stack([line / (self.axes * line.square().mean()).sqrt(), 0 * line], 1)
        self.register_buffer("levels", levels, persistent=False)

    @property
    def points(self) -> Tensor:
        """The point for each label."""
        line = torch.view_as_complex(self.levels)
        points = line if self.axes == 1 else (line[:, None] + 1j * line).flatten()
        return points if self.layout.is_complex else points.real

    def known_points(self) -> Tensor | None:
        return self.points if self.has_logits else None

    def at_power(self, mean_power: float) -> Channel:
        if not self._follows_power:
            return self
        other = copy.copy(self)
        other.noise_var, other._follows_power = self.noise_var * mean_power, False
        return other

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        symbols = self.symbols_for(x, generator)
        return symbols + self._noise(symbols, generator)

    def label_likelihoods(self, y: Tensor) -> Tensor:
        # A softmax is far slower along a short last axis.
        return self._log_likelihoods(y).flatten(-3, -2).mT.softmax(-2).mT

    def logits(self, y: Tensor) -> Tensor:
        weights = self._log_likelihoods(y)
        sides = [self._by_bit(weights, bit).logsumexp((-3, -1)) for bit in range(self.depth)]
        return torch.stack(sides, -2).diff().flatten(-4)

    def log_sections(self, y: Tensor) -> Tensor:
        """Each bit's law given y and the bits before it, so a block may end within a symbol."""
        weights, states = self._log_likelihoods(y), torch.arange(self.states or 1, device=y.device)
        by_bit = [
            self._by_bit(weights, bit).logsumexp(-1).log_softmax(-1)[..., states % 2**bit, :]
            for bit in range(self.depth)
        ]
        following = (2 * states + torch.arange(2, device=y.device)[:, None]) % len(states)
        edges = torch.stack(by_bit, -3).flatten(-5, -3).mT[..., None]
        return torch.where(one_hot(following, len(states)).bool(), edges, IMPOSSIBLE)

    def symbols_for(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        bits = self.layout.bits_per_symbol
        filler = random_bits((*x.shape[:-1], -x.shape[-1] % bits), generator, x.device)
        groups = torch.cat([x, filler], -1).unflatten(-1, (-1, bits)).int()
        labels = (groups << torch.arange(bits - 1, -1, -1, device=x.device)).sum(-1)
        points = self.points
        dtype = torch.cfloat if points.is_complex() else torch.float32
        return moved(points, x.device, dtype)[labels]

    def _noise(self, symbols: Tensor, generator: torch.Generator | None) -> Tensor:
        """Where no `mean_power` is known, symbols that are clearly shaped tell their own."""
        draw = complex_noise if symbols.is_complex() else white_noise
        noise = draw(symbols.shape, self.noise_var, generator, symbols.device)
        if not self._follows_power or not symbols.numel():
            return noise
        powers = symbols.abs().square()
        is_shaped = (powers.mean() < 1 - 5 / powers.numel() ** 0.5) & (powers.min() < powers.max())
        return noise * powers.mean().where(is_shaped, 1).sqrt()

    def _matched(self, y: Tensor) -> tuple[Tensor, Tensor | float]:
        """y times the gain's conjugate, and the gain's power."""
        return y, 1.0

    def _log_likelihoods(self, y: Tensor) -> Tensor:
        """``[..., symbols, axes, labels]``, without the terms that all labels share."""
        z, power = self._matched(y)
        parts = torch.view_as_real(z) if z.is_complex() else pad(z[..., None], (0, 1))
        parts = parts.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT)
        levels = moved(self.levels, y.device, parts.dtype)
        is_planar = self.axes == 1  # PSK's points have both parts, and QAM's axes one each
        along = parts[..., None, :] @ levels.T if is_planar else parts[..., None] * levels[:, 0]
        variance = self.noise_var / (2 if z.is_complex() else 1)
        return (along - power * levels.square().sum(1) / 2) / variance

    def _by_bit(self, weights: Tensor, bit: int) -> Tensor:
        """The labels as ``[earlier bits, this bit, later bits]``."""
        return weights.unflatten(-1, (2**bit, 2, -1))


class PAM(_Modulated):
    """Equally spaced real levels with Gray labels, in white Gaussian noise. Label 0 is the highest.

    Args:
        order: The number of levels, up to 64.
        noise_var: The noise's power; the levels' own is 1. By default 0.1.
        ebn0_db: In its place: the energy per message bit over the noise density, in dB.
        rate: Message bits per bit sent, which Eb/N0 refers to.
        esn0_db: In place of either: the energy per symbol over the noise density, in dB.
        mean_power: The power that those two refer to, for the noise that a shaped code meets.
            By default it is that of the code or the input in use.
    """

    kind, is_complex = "pam", False

    def __init__(
        self,
        order: int = 4,
        noise_var: float | None = None,
        ebn0_db: float | None = None,
        rate: float | None = None,
        esn0_db: float | None = None,
        mean_power: float | None = None,
    ) -> None:
        super().__init__(order, noise_var, ebn0_db, rate, esn0_db, mean_power)


class PSK(_Modulated):
    """Gray points on the unit circle, anticlockwise from 1. `order` 4 is the same as `QAM`'s.

    The arguments are as for `PAM`. `noise_var` counts both parts of the complex noise.
    """

    kind = "psk"

    def __init__(
        self,
        order: int = 8,
        noise_var: float | None = None,
        ebn0_db: float | None = None,
        rate: float | None = None,
        esn0_db: float | None = None,
        mean_power: float | None = None,
    ) -> None:
        super().__init__(order, noise_var, ebn0_db, rate, esn0_db, mean_power)


class QAM(_Modulated):
    """Square QAM: the first half of a symbol's bits are `PAM` in phase, the rest in quadrature.

    The arguments are as for `PSK`, with `order` up to 4096.

    Examples:
        >>> npl.channels.QAM(16)(torch.zeros(3, 64)).shape
        torch.Size([3, 16])
    """

    kind = "qam"


class Rayleigh(_Modulated):
    """Flat fading: each symbol is multiplied by a complex Gaussian gain of mean power 1.

    Args:
        modulation: "pam", "psk" or "qam".
        order: As for that channel, like `noise_var`, `ebn0_db`, `rate`, `esn0_db` and `mean_power`.
        block: The symbols that share a gain, counted from the start of a frame.
        doppler: In its place: the Doppler spread times the symbol time. Gains t symbols apart then
            have Clarke's correlation, J0(2 pi doppler t).
        known: Whether the receiver knows the gain. y is then ``[..., symbols, 2]``: the received
            value and the gain. If it does not, there is no exact decoder.
    """

    def __init__(
        self,
        modulation: str = "psk",
        order: int = 4,
        noise_var: float | None = None,
        ebn0_db: float | None = None,
        rate: float | None = None,
        block: int = 1,
        doppler: float | None = None,
        known: bool = True,
        esn0_db: float | None = None,
        mean_power: float | None = None,
    ) -> None:
        self.kind = one_of("modulation", modulation, _KINDS)
        super().__init__(order, noise_var, ebn0_db, rate, esn0_db, mean_power)
        self.block, self.known = whole_number("block", block, 1), flag("known", known)
        self.doppler = None if doppler is None else positive_number("doppler", doppler, 0.5)
        if self.doppler and self.block > 1:
            raise InputError("block and doppler both set how fast the gain changes; give only one")
        self.symmetric &= known and self.block == 1 and not self.doppler
        self.layout = Layout(self.layout.bits_per_symbol, (2,) * known, True)
        self.states = self.states if known else None

    @property
    def has_logits(self) -> bool:
        return self.known

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        symbols = self.symbols_for(x, generator)
        gains = self._gains(symbols.shape, generator, x.device)
        y = gains * symbols + self._noise(symbols, generator)
        return torch.stack([y, gains], -1) if self.known else y

    def _gains(
        self, shape: torch.Size, generator: torch.Generator | None, device: torch.device
    ) -> Tensor:
        *batch, count = shape
        times = torch.arange(count, device=device)
        if not self.doppler:
            gains = complex_noise((*batch, -(-count // self.block)), 1, generator, device)
            return gains[..., times // self.block]
        # Each ray comes from a random angle within its own share of the half circle.
        strengths = complex_noise((_RAYS, *batch, 1), 1 / _RAYS, generator, device)
        offsets = torch.rand((_RAYS, *batch, 1), generator=generator, device=device)
        gains = strengths.new_zeros(shape)
        for ray, (strength, offset) in enumerate(zip(strengths, offsets, strict=True)):
            phases = 2 * math.pi * self.doppler * (math.pi * (ray + offset) / _RAYS).cos() * times
            gains.addcmul_(strength, torch.complex(phases.cos(), phases.sin()))
        return gains

    def _matched(self, y: Tensor) -> tuple[Tensor, Tensor | float]:
        if not self.known:
            raise InputError("with an unknown gain there is no exact decoder; train a model")
        if not y.is_complex():
            return y[..., 0] * y[..., 1], y[..., 1, None, None].square()
        z, power = matched_filter(torch.view_as_real(y.resolve_conj()))
        return torch.view_as_complex(z), power[..., None, None]


def complex_noise(
    shape: tuple[int, ...], variance: float, generator: torch.Generator | None, device: torch.device
) -> Tensor:
    return torch.view_as_complex(white_noise((*shape, 2), variance / 2, generator, device))
