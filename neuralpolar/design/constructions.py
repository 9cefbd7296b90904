"""Bit channels that follow from a formula, and the Reed-Muller rule."""

from functools import cache
from typing import Any

import numpy as np

from neuralpolar.channels import AWGN, BSC, AsymmetricErasure
from neuralpolar.checks import InputError
from neuralpolar.design.bit_channels import BitChannels

_TINY = 1e-300


def reed_muller(n: int) -> np.ndarray:
    """The indices by the weight of their generator row, the heaviest and then the latest first."""
    return np.array(sorted(range(n), key=lambda index: (-index.bit_count(), -index)))


def erasure_recursion(channel: Any, n: int) -> BitChannels:
    """Exact for an erasure channel. Others count as the one with their Bhattacharyya parameter."""
    if isinstance(channel, AsymmetricErasure) and channel.symmetric:
        log_z = np.log(max(channel.p0, _TINY))
    elif isinstance(channel, BSC):
        log_z = np.log(max(4 * channel.p * (1 - channel.p), _TINY)) / 2
    elif isinstance(channel, AWGN):
        log_z = -0.5 / channel.noise_var
    else:
        raise InputError("method=erasure needs channel=bec, bsc or awgn; use monte_carlo")
    sureness = np.array([-log_z])
    while len(sureness) < n:
        sureness = _interleaved(_of_either(sureness), 2 * sureness)
    return BitChannels(-sureness - np.log(2), -np.expm1(-sureness), 0)


def gaussian_approximation(channel: Any, n: int) -> BitChannels:
    """Take every LLR for Gaussian, with a variance of twice its mean, and follow the means.

    See "Efficient Design and Decoding of Polar Codes" by Trifonov. The function phi is tabulated
    from its integral, since the usual closed form misranks the weak bits of long codes.
    """
    from scipy.special import log_ndtr

    if not isinstance(channel, AWGN):
        raise InputError("method=gaussian needs channel=awgn; use monte_carlo")
    log_means, log_sureness, information = _tables()
    means = np.array([2 / channel.noise_var])
    while len(means) < n:
        worse = _of_either(_extended(means, log_means, log_sureness))
        means = _interleaved(_extended(worse, log_sureness, log_means), 2 * means)
    log_error = log_ndtr(-np.sqrt(means / 2))
    return BitChannels(log_error, np.interp(np.log(means), log_means, information), 0)


def _of_either(sureness: np.ndarray) -> np.ndarray:
    """z becomes 2z - z^2, where z = exp(-sureness)."""
    rest = -np.expm1(-sureness)
    faint = -np.log1p(-(np.minimum(rest, 0.5) ** 2))
    return np.where(rest < 0.5, faint, sureness - np.log1p(rest))


def _interleaved(worse: np.ndarray, better: np.ndarray) -> np.ndarray:
    return np.stack([worse, better], axis=1).ravel()


def _extended(values: np.ndarray, log_x: np.ndarray, log_y: np.ndarray) -> np.ndarray:
    """A tabulated function that is proportional to its argument beyond both ends."""
    logs = np.log(values.clip(min=_TINY))
    return np.exp(logs + np.interp(logs, log_x, log_y - log_x))


@cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log m, log -log phi(m) and the information, for an LLR of mean m.

    phi(m) = 1 - E tanh(L / 2) = exp(-m / 4) E sech(Z / 2), where Z has mean 0 and variance 2 m.
    """
    means = np.geomspace(1e-8, 1e8, 2000)[:, None]
    step = np.minimum(np.sqrt(2 * means), 8) / 20
    z = step * np.arange(-200, 201)
    weights = step * np.exp(-(z**2) / (4 * means)) / np.sqrt(4 * np.pi * means)
    sureness = means[:, 0] / 4 - np.log((weights / np.cosh(z / 2)).sum(1))
    doubt = (weights * np.exp(z / 2 - means / 4) * np.logaddexp(0, -z)).sum(1) / np.log(2)
    return np.log(means[:, 0]), np.log(sureness), 1 - doubt


COMPUTED = {"gaussian": gaussian_approximation, "erasure": erasure_recursion}
