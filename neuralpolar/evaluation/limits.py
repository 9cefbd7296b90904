"""The error rate of the best code of a given size, nearly.

See "Channel Coding Rate in the Finite Blocklength Regime" by Polyanskiy, Poor and Verdú.
"""

import math
from pkgutil import resolve_name
from typing import cast

import numpy as np
import torch
from scipy.special import ndtr

from neuralpolar import channels
from neuralpolar.channels.base import Channel
from neuralpolar.channels.layout import layout_of
from neuralpolar.channels.memoryless import DiscreteMemoryless
from neuralpolar.checks import Config, InputError, one_of, whole_number
from neuralpolar.devices import CPU
from neuralpolar.equalisers.receiver import label_bits, labels_of
from neuralpolar.formats.descriptions import BUILT_IN_CHANNELS

_SAMPLES = 2**22


def normal_approximation(channel: Channel, n: int, k: int, input: str = "uniform") -> float:
    """The frame error rate below which hardly any code of `k` bits in `n` can go.

    Args:
        channel: A symmetric memoryless simulator, such as `AWGN`, `BSC` or `BEC`; or `PAM`, `PSK`
            or `QAM`.
        n: The bits that are sent.
        k: The message bits.
        input: "gaussian" gives the limit for any points of the same power, and so for shaped codes.

    Examples:
        >>> round(npl.normal_approximation(npl.channels.AWGN(ebn0_db=2, rate=0.5), 128, 64), 3)
        0.007
    """
    n, k = whole_number("n", n, 1), whole_number("k", k)
    is_gaussian = type(channel) in (channels.AWGN, channels.PAM, channels.PSK, channels.QAM)
    if one_of("input", input, ("uniform", "gaussian")) == "gaussian":
        if not is_gaussian:
            raise InputError('input="gaussian" needs AWGN, PAM, PSK or QAM')
        layout, ratio = layout_of(channel), 1 / cast(float, channel.noise_var)
        uses = n * layout.real_values / layout.bits_per_symbol
        dispersion = (1 - (1 + ratio) ** -2) / (2 * math.log(2) ** 2)
        return _tail(uses, math.log2(1 + ratio) / 2, dispersion, k - math.log2(uses) / 2)
    if not isinstance(channel, Channel) or not (channel.symmetric or is_gaussian):
        raise InputError("the normal approximation needs a symmetric memoryless channel")
    shares, density, bits = _information_density(channel)
    capacity, uses = shares @ density, n / bits
    # The third-order term is absent where an output either settles the bit or says nothing.
    third = 0 if np.isin(density, [0, 1]).all() else math.log2(uses) / 2
    return _tail(uses, capacity, shares @ (density - capacity) ** 2, k - third)


def _tail(uses: float, capacity: float, dispersion: float, bits: float) -> float:
    spare = uses * capacity - bits
    return float(ndtr(-spare / math.sqrt(uses * dispersion)) if dispersion else spare < 0)


def _information_density(channel: Channel) -> tuple[np.ndarray, np.ndarray, int]:
    """The probabilities and values of what a use of the channel tells, and the bits in that use."""
    if channel.symmetric:
        shares, logits = _logits_of_a_zero(channel)
        return shares, 1 - np.logaddexp(0, logits) / math.log(2), 1
    generator = torch.Generator().manual_seed(0)
    size = 2 ** layout_of(channel).bits_per_symbol
    x = label_bits(size.bit_length() - 1, CPU).flatten().repeat(1, _SAMPLES // 16 // size)
    likelihoods = channel.label_likelihoods(channel(x, generator))
    bits = likelihoods.shape[-1].bit_length() - 1
    density = bits + likelihoods.gather(2, labels_of(x, bits)[..., None]).double().log2()
    return np.full(density.numel(), 1 / density.numel()), density.flatten().numpy(), bits


def limit_for(config: Config, n: int, k: int, esn0_db: float | None = None) -> float | None:
    """The normal approximation for a described simulator of ours, if it has one.

    For a shaped code, which meets `esn0_db`, it is that of the Gaussian input.
    """
    if (target := str(config.get("_target_"))) not in BUILT_IN_CHANNELS:
        return None
    arguments = {key: value for key, value in config.items() if key != "_target_"}
    if arguments.get("ebn0_db") is not None and arguments.get("rate") is None:
        arguments["rate"] = k / n
    if esn0_db is not None:
        arguments = {"order": arguments.get("order"), "esn0_db": esn0_db}
    try:
        kind = "uniform" if esn0_db is None else "gaussian"
        return normal_approximation(resolve_name(target)(**arguments), n, k, kind)
    except (InputError, TypeError):
        return None


def _logits_of_a_zero(channel: Channel) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and the values of a sent 0's logits: exact, on a grid, or sampled."""
    match channel:
        case DiscreteMemoryless():
            shares = np.array(channel.likelihoods)[:, 0]
            return shares[shares > 0], channel.logit_table.numpy(force=True)[shares > 0]
        case channels.AWGN():
            noise = np.linspace(-10, 10, 4001)
            shares = np.exp(-(noise**2) / 2)
            return shares / shares.sum(), channel.gain * (1 + channel.noise_var**0.5 * noise)
    y = channel(torch.zeros(1, _SAMPLES, dtype=torch.int8), torch.Generator().manual_seed(0))
    logits = channel.logits(y).double().flatten().numpy()
    return np.full(len(logits), 1 / len(logits)), logits
