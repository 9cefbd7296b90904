"""The built-in channels as `channels.cuh` simulates them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralpolar import channels
from neuralpolar.backends.interface import UnsupportedError

_MOST_TAPS, _MOST_STATES, _MOST_OUTCOMES = 32, 8, 256


@dataclass(frozen=True)
class Law:
    """The name of a channel's type in CUDA, and its table."""

    name: str
    table: Tensor


def law_of(channel: object) -> Law:
    """The law of a built-in channel. A subclass has none, since it may send in its own way."""
    if type(channel) not in _LAWS or "transmit" in vars(channel):
        raise UnsupportedError(f"no kernel simulates {type(channel).__name__}")
    return _LAWS[type(channel)](channel)


def _linear(noise_var: float, taps: Sequence[float] = (1.0,), echo: float = 0.0) -> Law:
    if len(taps) > _MOST_TAPS:
        raise UnsupportedError(f"no kernel simulates more than {_MOST_TAPS} taps")
    table = torch.tensor([noise_var**0.5, echo, *taps], dtype=torch.float32)
    return Law(f"Linear<{len(taps)}, {int(echo != 0)}>", table)


def _fading(channel: channels.Rayleigh) -> Law:
    if channel.doppler:
        raise UnsupportedError("no kernel simulates a Doppler spread")
    return _modulated(channel, channel.block)


def _modulated(
    channel: channels.PAM | channels.PSK | channels.QAM | channels.Rayleigh, block: int = 0
) -> Law:
    layout, points = channel.layout, torch.view_as_real(channel.points.to("cpu", torch.cfloat))
    deviation = (channel.noise_var / (2 if layout.is_complex else 1)) ** 0.5
    sizes = layout.bits_per_symbol, layout.real_values, block
    table = torch.cat([points.new_tensor([deviation]), points.flatten()])
    return Law("Modulated<{}, {}, {}>".format(*sizes), table)


def _finite_state(channel: channels.FiniteState) -> Law:
    return _tabled(channel.thresholds.cpu(), channel.states)


def _memoryless(channel: channels.BSC | channels.AsymmetricErasure) -> Law:
    return _tabled(torch.tensor(channel.likelihoods, dtype=torch.float64).T.cumsum(1), 1)


def _tabled(sums: Tensor, states: int) -> Law:
    if states > _MOST_STATES or sums.shape[-1] > _MOST_OUTCOMES:
        raise UnsupportedError("no kernel simulates so large a table")
    table = (sums / sums[..., -1:] * 2**62).long().contiguous()
    return Law(f"FiniteState<{states}, {sums.shape[-1] // states}>", table)


_LAWS: dict[type, Callable[..., Law]] = {
    channels.AWGN: lambda channel: _linear(channel.noise_var),
    channels.ISI: lambda channel: _linear(channel.noise_var, channel.taps),
    channels.MANoise: lambda channel: _linear(channel.noise_var, echo=channel.alpha),
    channels.Rayleigh: _fading,
    **dict.fromkeys([channels.PAM, channels.PSK, channels.QAM], _modulated),
    **dict.fromkeys([channels.BSC, channels.BEC, channels.AsymmetricErasure], _memoryless),
    **dict.fromkeys(
        [channels.FiniteState, channels.Ising, channels.Trapdoor, channels.GilbertElliott],
        _finite_state,
    ),
}
