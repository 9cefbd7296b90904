"""BPSK in Gaussian noise. A 0 is sent as +1 and a 1 as -1."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.kernels import standalone
from neuralpolar.channels.base import IMPOSSIBLE, Channel, LinearLogits
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError, positive_number, real_number, whole_number
from neuralpolar.devices import moved
from neuralpolar.seeds import random_bits, random_key
from neuralpolar.tensors import BIT, as_tensor, is_bulk

# Beyond this an output is certain anyway, and its square would overflow.
LARGEST_OUTPUT = 1e9
_MOST_INTERFERENCE_LEVELS = 64


def _normal_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """In single precision PyTorch's own noise ends at 5.8 standard deviations."""
    if x.is_cpu:
        return torch.randn(x.shape, generator=generator, dtype=torch.float64).float()
    # GPUs are slow at float64, or lack it. A second draw refines the radii's uniform numbers.
    draw = partial(torch.rand, -(-x.numel() // 2), generator=generator, device=x.device)
    radii = draw().add_(draw(), alpha=2**-24).clamp_(2**-48, 1).log_().mul_(-2).sqrt_()
    angles = draw().mul_(2 * torch.pi)
    pairs = torch.stack([angles.cos(), angles.sin_()]).mul_(radii)
    return pairs.flatten()[: x.numel()].view(x.shape)


def _noisy_bpsk(
    x: Tensor, level: float, variance: float, generator: torch.Generator | None
) -> Tensor:
    """level (1 - 2 x) plus white noise."""
    if not is_bulk(x):
        return _normal_like(x, generator).mul_(variance**0.5).add_(_bpsk(x), alpha=level)
    # PyTorch's own noise would take longer than decoding it.
    y = standalone.noise.send(x.reshape(-1).numpy(), random_key(generator), level, variance**0.5)
    return torch.from_numpy(y).view(x.shape)


def white_noise(
    shape: tuple[int, ...], variance: float, generator: torch.Generator | None, device: torch.device
) -> Tensor:
    return _noisy_bpsk(torch.zeros(shape, dtype=BIT, device=device), 0, variance, generator)


def noise_variance(
    noise_var: float | None,
    ebn0_db: float | None,
    rate: float | None,
    esn0_db: float | None,
    layout: Layout,
    usual: float = 0.1,
) -> float:
    """For symbols of unit power. A real output has half the noise of a complex one."""
    ways = {"noise_var": noise_var, "ebn0_db": ebn0_db, "esn0_db": esn0_db}
    if len(names := [name for name, value in ways.items() if value is not None]) > 1:
        raise InputError(f"{names[0]} and {names[1]} both set the noise; give only one")
    if names and noise_var is None:
        ratio = 10 ** (real_number(names[0], ways[names[0]], -100, 100) / 10)
        if esn0_db is None and rate is None:
            raise InputError("ebn0_db needs the code rate; set the channel's rate, as in 0.5")
        bits = layout.bits_per_symbol * positive_number("rate", rate, 1) if esn0_db is None else 1
        noise_var = 1 / ((1 if layout.is_complex else 2) * bits * ratio)
    return _checked_variance(usual if noise_var is None else noise_var)


def _bpsk(x: Tensor) -> Tensor:
    return (1 - 2 * x).float()


def _checked_variance(noise_var: float) -> float:
    return real_number("noise_var", noise_var, 1e-15, 1e15)


class AWGN(LinearLogits):
    """White Gaussian noise, set by its variance (0.5 by default) or by a ratio.

    Args:
        noise_var: The variance of the noise.
        ebn0_db: Eb/N0 in dB, in place of `noise_var`.
        rate: Message bits per channel use, which Eb/N0 refers to.
        esn0_db: Es/N0 in dB, in place of `noise_var`.
    """

    states = 1
    symmetric = True

    def __init__(
        self,
        noise_var: float | None = None,
        ebn0_db: float | None = None,
        rate: float | None = None,
        esn0_db: float | None = None,
    ) -> None:
        super().__init__()
        self.noise_var = noise_variance(noise_var, ebn0_db, rate, esn0_db, Layout(), 0.5)
        self.log_bhattacharyya = -0.5 / self.noise_var

    def discrete_law(self) -> np.ndarray:
        from scipy.special import ndtr  # SciPy loads slowly

        spread = self.noise_var**0.5
        edges = np.r_[-np.inf, np.linspace(-1, 1, 1001) * (1 + 5 * spread), np.inf]
        zero = np.diff(ndtr((edges - 1) / spread))
        return np.stack([zero, zero[::-1]])

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        return _noisy_bpsk(x, 1, self.noise_var, generator)

    @property
    def gain(self) -> float:
        return -2 / self.noise_var


class MANoise(LinearLogits):
    """Moving-average noise Z_t + alpha Z_(t-1), where Z has variance `noise_var`.

    Its state is a real number, so it has no trellis.
    """

    def __init__(self, alpha: float = 0.9, noise_var: float = 0.5) -> None:
        super().__init__()
        self.alpha = real_number("alpha", alpha)
        self.noise_var = _checked_variance(noise_var)

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        z = white_noise((*x.shape[:-1], x.shape[-1] + 1), self.noise_var, generator, x.device)
        return _bpsk(x) + z[..., 1:] + self.alpha * z[..., :-1]

    @property
    def gain(self) -> float:
        return -2 / (self.noise_var * (1 + self.alpha**2))


class ISI(Channel):
    """Intersymbol interference: y_t is the sum of taps[i] times the symbol at t - i, plus noise.

    Args:
        memory: The taps are 0.9^i for i = 0 to `memory`.
        noise_var: The variance of the white noise.
        taps: Your own taps, the present symbol's first. They replace `memory`.
    """

    states: int
    interference: Tensor

    def __init__(
        self, memory: int = 2, noise_var: float = 0.5, taps: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        if taps is None:
            taps = [0.9**i for i in range(whole_number("memory", memory, 0, 2**16) + 1)]
        weights = as_tensor("taps", taps)
        if weights.ndim != 1 or not len(weights):
            raise InputError(f"taps={weights.tolist()} is not a list of one or more numbers")
        self.taps = tuple(real_number("taps", tap) for tap in weights.tolist())
        self.memory = len(self.taps) - 1
        self.noise_var = _checked_variance(noise_var)
        self.states = 2**self.memory

        # Equally likely sums of the earlier symbols. Merging neighbours bounds their number.
        levels = torch.zeros(1, dtype=torch.float64)
        for tap in self.taps[1:]:
            levels = torch.cat([levels - tap, levels + tap]).sort().values
            if len(levels) > _MOST_INTERFERENCE_LEVELS:
                levels = levels.view(-1, 2).mean(1)
        self.register_buffer("interference", levels, persistent=False)

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        earlier = random_bits((*x.shape[:-1], self.memory), generator, x.device)
        symbols = _bpsk(torch.cat([earlier, x], dim=-1))
        y = _noisy_bpsk(x, self.taps[0], self.noise_var, generator)
        for delay, tap in enumerate(self.taps[1:], 1):
            y.add_(symbols.narrow(-1, self.memory - delay, x.shape[-1]), alpha=tap)
        return y

    def logits(self, y: Tensor) -> Tensor:
        levels = moved(self.interference, y.device, y.dtype)
        zero = self._log_density(y[..., None], levels + self.taps[0]).logsumexp(-1)
        one = self._log_density(y[..., None], levels - self.taps[0]).logsumexp(-1)
        return one - zero

    def log_sections(self, y: Tensor) -> Tensor:
        # Bit i of a state is the input i + 1 steps ago.
        state = torch.arange(self.states, device=y.device)
        history = 2 * state + torch.arange(2, device=y.device)[:, None]
        means = torch.zeros_like(history, dtype=y.dtype)
        for delay, tap in enumerate(self.taps):
            means.add_(1 - 2 * (history >> delay & 1), alpha=tap)
        unreachable = (history % self.states)[..., None] != state
        # Without the term in y^2, which all branches share, a section is linear in y.
        slopes, offsets = (means / self.noise_var)[..., None], means.square()[..., None] / -2
        offsets = (offsets / self.noise_var).masked_fill(unreachable, IMPOSSIBLE)
        lines = torch.stack([slopes.masked_fill(unreachable, 0), offsets]).flatten(1)
        outputs = y.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT)
        if not y.is_cpu:  # a GPU's matrix product is slow for two columns
            logs = torch.addcmul(lines[1], outputs[..., None], lines[0])
            return logs.unflatten(-1, offsets.shape)
        points = torch.stack([outputs, torch.ones_like(outputs)], dim=-1)
        return (points @ lines).unflatten(-1, offsets.shape)

    def _log_density(self, y: Tensor, means: Tensor) -> Tensor:
        error = y.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT) - means
        return error.square() / (-2 * self.noise_var)
