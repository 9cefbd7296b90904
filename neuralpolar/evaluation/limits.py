"""The error rate of the best code of a given size, nearly.

See "Channel Coding Rate in the Finite Blocklength Regime" by Polyanskiy, Poor and Verdú.
"""

import math
from pkgutil import resolve_name

import numpy as np
import torch
from scipy.special import ndtr

from neuralpolar import channels
from neuralpolar.channels.base import Channel
from neuralpolar.channels.memoryless import DiscreteMemoryless
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.formats.descriptions import BUILT_IN_CHANNELS

_SAMPLES = 2**22


def normal_approximation(channel: Channel, n: int, k: int) -> float:
    """The frame error rate below which hardly any code of `k` bits in `n` can go.

    Args:
        channel: A symmetric memoryless simulator, such as `AWGN`, `BSC`, `BEC` or QPSK.
        n: The bits that are sent.
        k: The message bits.

    Examples:
        >>> round(npl.normal_approximation(npl.channels.AWGN(ebn0_db=2, rate=0.5), 128, 64), 3)
        0.007
    """
    if not isinstance(channel, Channel) or not channel.symmetric:
        raise InputError("the normal approximation needs a symmetric memoryless channel")
    n, k = whole_number("n", n, 1), whole_number("k", k)
    shares, logits = _logits_of_a_zero(channel)
    density = 1 - np.logaddexp(0, logits) / math.log(2)
    capacity = shares @ density
    dispersion = shares @ (density - capacity) ** 2
    # The third-order term is absent where an output either settles the bit or says nothing.
    third = 0 if np.isin(logits, [0, -np.inf]).all() else math.log2(n) / 2
    spare = n * capacity + third - k
    return float(ndtr(-spare / math.sqrt(n * dispersion)) if dispersion else spare < 0)


def limit_for(config: Config, n: int, k: int) -> float | None:
    """The normal approximation for a described simulator of ours, if it has one."""
    if (target := str(config.get("_target_"))) not in BUILT_IN_CHANNELS:
        return None
    arguments = {key: value for key, value in config.items() if key != "_target_"}
    if arguments.get("ebn0_db") is not None and arguments.get("rate") is None:
        arguments["rate"] = k / n
    try:
        return normal_approximation(resolve_name(target)(**arguments), n, k)
    except (InputError, TypeError):
        return None


def _logits_of_a_zero(channel: Channel) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and the values of a sent 0's logits: exact, on a grid, or sampled."""
    if isinstance(channel, DiscreteMemoryless):
        shares = np.array(channel.likelihoods)[:, 0]
        return shares[shares > 0], channel.logit_table.numpy(force=True)[shares > 0]
    if isinstance(channel, channels.AWGN):
        noise = np.linspace(-10, 10, 4001)
        shares = np.exp(-(noise**2) / 2)
        return shares / shares.sum(), channel.gain * (1 + channel.noise_var**0.5 * noise)
    y = channel(torch.zeros(1, _SAMPLES, dtype=torch.int8), torch.Generator().manual_seed(0))
    logits = channel.logits(y).double().flatten().numpy()
    return np.full(len(logits), 1 / len(logits)), logits
