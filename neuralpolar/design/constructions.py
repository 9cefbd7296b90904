"""Bit channels that follow from a formula, and the Reed-Muller rule."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from neuralpolar.channels import AWGN
from neuralpolar.channels.base import Channel
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import Matching
from neuralpolar.codes.splitting import Splitting, unjoined_positions
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.design.bit_channels import BitChannels
from neuralpolar.design.densities import evolve

_TINY, _KNOWN = 1e-300, 1e30


def reed_muller(n: int) -> np.ndarray:
    """The indices by the weight of their generator row, the heaviest and then the latest first."""
    return np.array(sorted(range(n), key=lambda index: (-index.bit_count(), -index)))


def erasure_recursion(
    channel: Channel | None,
    n: int,
    wrapping: Wrapping | None = None,
    matching: Matching | None = None,
) -> BitChannels:
    """Exact for an erasure channel. Others count as the one with their Bhattacharyya parameter."""
    if not channel or (log_z := channel.log_bhattacharyya) is None:
        raise InputError("method=erasure needs channel=bec, bsc or awgn; use monte_carlo")
    is_split = wrapping and wrapping.splits_columns and not wrapping.has_noise
    sureness = _evolved(-log_z, _of_either, n, wrapping if is_split else None, matching)
    return BitChannels(-sureness - np.log(2), -np.expm1(-sureness), 0)


def _evolved(
    value: float,
    check_node: Callable[[np.ndarray, np.ndarray], np.ndarray],
    n: int,
    splitting: Wrapping | None,
    matching: Matching | None,
) -> np.ndarray:
    """The leaves' values of a measure that adds up at a bit node.

    Without splits or absent bits, one position stands for all those of a node.
    """
    nodes, size = np.array([[value]]), matching.size if matching else n
    if splitting:
        nodes = value * np.bincount(splitting.carriers(n)[0], minlength=n)[None]
    elif matching:
        nodes = np.full((1, size), _KNOWN * matching.is_shortened)
        nodes[0, matching.carriers] = value
    while size > 1:
        left, right = np.split(nodes, 2, axis=1) if nodes.shape[1] > 1 else (nodes, nodes)
        worse, better = check_node(left, right), left + right
        if splitting and (zeros := splitting.unjoined(size)) is not None:
            apart = unjoined_positions(size // 2, zeros, torch.device("cpu")).numpy()
            worse[:, apart], better[:, apart] = left[:, apart], right[:, apart]
        nodes, size = np.stack([worse, better], axis=1).reshape(-1, left.shape[1]), size // 2
    return nodes[:, 0]


def check_plain(method: str, wrapping: Wrapping | None) -> None:
    """ADRS takes the plain code's design. Other splits change the bit channels."""
    if isinstance(wrapping, Splitting) and wrapping.scheme != "adrs":
        raise InputError(
            f"method={method} does not cover scheme={wrapping.scheme}; use erasure or monte_carlo"
        )


def gaussian_approximation(
    channel: Channel | None,
    n: int,
    wrapping: Wrapping | None = None,
    matching: Matching | None = None,
) -> BitChannels:
    """Take every LLR for Gaussian, with a variance of twice its mean, and follow the means.

    See "Efficient Design and Decoding of Polar Codes" by Trifonov. The function phi is tabulated
    from its integral, since the usual closed form misranks the weak bits of long codes.
    """
    from scipy.special import log_ndtr

    if not isinstance(channel, AWGN):
        raise InputError("method=gaussian needs channel=awgn; use monte_carlo")
    check_plain("gaussian", wrapping)
    log_means, log_sureness, information = _tables()

    def check_node(*means: np.ndarray) -> np.ndarray:
        sureness = (_extended(mean, log_means, log_sureness) for mean in means)
        return _extended(_of_either(*sureness), log_sureness, log_means)

    means = _evolved(2 / channel.noise_var, check_node, n, None, matching).clip(min=_TINY)
    log_error = log_ndtr(-np.sqrt(means / 2))
    return BitChannels(log_error, np.interp(np.log(means), log_means, information), 0)


def density_evolution(
    channel: Channel | None,
    n: int,
    wrapping: Wrapping | None = None,
    matching: Matching | None = None,
) -> BitChannels:
    """A channel with uniform input is a source x with side information y."""
    if matching:
        raise InputError(f"method=density_evolution needs a power of two, not n={n}; use another")
    if not channel or (likelihoods := channel.discrete_law()) is None:
        raise InputError("method=density_evolution needs a memoryless channel; use monte_carlo")
    check_plain("density_evolution", wrapping)
    leaves = evolve(likelihoods / 2, n)
    return BitChannels(np.log(leaves.error.clip(min=_TINY)), 1 - leaves.entropy, 0)


def _of_either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two erasure probabilities become a + b - ab, where each is exp(-sureness)."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    both = np.expm1(-low) * np.expm1(-high)
    sure = low - np.log1p(np.exp(low - high) * -np.expm1(-low))
    return np.where(both < 0.25, -np.log1p(-np.minimum(both, 0.25)), sure)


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


COMPUTED = {
    "gaussian": gaussian_approximation,
    "erasure": erasure_recursion,
    "density_evolution": density_evolution,
}


# These need no check by decoding: one is an upper bound, and the other follows the true densities.
BOUNDS = ("erasure", "density_evolution")
