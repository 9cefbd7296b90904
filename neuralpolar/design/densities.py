"""Density evolution for a memoryless source over a prime field, with side information."""

from dataclasses import dataclass

import numpy as np

from neuralpolar.backends.kernels import standalone

MASSES = 16
_NODES_AT_ONCE = 2048


@dataclass(frozen=True)
class Leaves:
    """For each u_i, given the side information and the true symbols before it.

    Attributes:
        entropy: In bits.
        error: The probability that the likeliest symbol is wrong.
    """

    entropy: np.ndarray
    error: np.ndarray


def evolve(joint: np.ndarray, n: int, masses: int = MASSES) -> Leaves:
    """Follow P(x, y), indexed ``[x, y]``, down the tree, keeping `masses` values of y (mu).

    Merging keeps each node's entropy, so the leaves' entropies add up to n H(X | Y).
    """
    from neuralpolar.backends.kernels.threads import in_threads

    densities = np.zeros((1, masses, 2 + len(joint)))
    standalone.merging.root_density(np.ascontiguousarray(joint.T, float), densities[0])

    def descended(first: int) -> np.ndarray:
        parents = densities[first : first + _NODES_AT_ONCE]
        children = np.zeros((len(parents), 2, *parents.shape[1:]))

        def share(_: int, start: int, stop: int) -> None:
            nodes = slice(start, stop)
            standalone.merging.child_densities(parents[nodes], first + start, children[nodes])

        in_threads(share, len(parents), 8)
        return children.reshape(-1, *parents.shape[1:])

    while len(densities) < n:
        densities = np.concatenate(list(map(descended, range(0, len(densities), _NODES_AT_ONCE))))
    weights, entropies = densities[:, :, 0], densities[:, :, 1]
    errors = densities[:, :, 3:].sum(2)
    return Leaves((weights * entropies).sum(1) / np.log(2), (weights * errors).sum(1))
