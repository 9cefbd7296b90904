"""One step of density evolution with greedy mass merging.

These are Algorithms 3 to 5 of "Lossless Data Compression with Polar Codes" by Semih Çaycı. A
density is rows ``[weight, entropy in nats, pmf...]``. Each pmf is rotated to start with its largest
entry, which changes no entropy and lets alike masses merge. Unused rows have no weight.

Swapping two symbols mirrors the pmf of the second given their sum. So every density below such a
step holds each pmf and its mirror image with equal weight, and one row stands for both.
"""

import numpy as np

from neuralpolar.backends.kernels.jit import kernel, routine

_WEIGHT, _ENTROPY, _PMF = range(3)
_LIGHTEST = 1e-300
_TOLERANCE = 1e-6


@routine
def _entropy(pmf: np.ndarray) -> float:
    """The first entry is taken as one less the others, which keeps a tiny entropy accurate."""
    entropy = rest = 0.0
    for symbol in range(1, len(pmf)):
        if pmf[symbol] > 0:
            entropy, rest = entropy - pmf[symbol] * np.log(pmf[symbol]), rest + pmf[symbol]
    return entropy - (1 - rest) * np.log1p(-rest)


@routine
def _add(masses: np.ndarray, count: int, weight: float, joint: np.ndarray, mirrors: bool) -> int:
    """Append the mass for a pmf that is not yet normalised, and return the new count."""
    q, total, first = len(joint), joint.sum(), joint.argmax()
    if weight * total < _LIGHTEST:
        return count
    step = q - 1 if mirrors and joint[(first + 1) % q] < joint[first - 1] else 1
    for symbol in range(q):
        masses[count, _PMF + symbol] = joint[(first + step * symbol) % q] / total
    masses[count, _WEIGHT], masses[count, _ENTROPY] = weight * total, _entropy(masses[count, _PMF:])
    return count + 1


@routine
def _merge(masses: np.ndarray, low: int, high: int, mixed: np.ndarray) -> None:
    """Put in row `low` the mixture of two pmfs that has their mean entropy (Algorithm 3)."""
    weight = masses[low, _WEIGHT] + masses[high, _WEIGHT]
    gap = masses[high, _ENTROPY] - masses[low, _ENTROPY]
    rise = gap * (masses[high, _WEIGHT] / weight)
    target = masses[low, _ENTROPY] + rise
    left, right, below, above, side = 0.0, 1.0, -rise, gap - rise, 0
    if above <= _TOLERANCE * target and masses[high, _WEIGHT] > masses[low, _WEIGHT]:
        masses[low, _PMF:] = masses[high, _PMF:]
    elif rise > _TOLERANCE * target:
        for _ in range(60):  # regula falsi, in the Illinois form
            share = left - below * (right - left) / (above - below)
            for symbol in range(len(mixed)):
                first, other = masses[low, _PMF + symbol], masses[high, _PMF + symbol]
                mixed[symbol] = first + share * (other - first)
            miss = _entropy(mixed) - target
            if abs(miss) <= _TOLERANCE * target:
                break
            if miss > 0:
                right, above, below, side = share, miss, below / 2 if side > 0 else below, 1
            else:
                left, below, above, side = share, miss, above / 2 if side < 0 else above, -1
        for symbol in range(len(mixed)):
            masses[low, _PMF + symbol] = mixed[symbol]
    masses[low, _WEIGHT], masses[low, _ENTROPY] = weight, target


@routine
def _cost(masses: np.ndarray, low: int, high: int) -> float:
    """Equation (2.19)."""
    if high >= len(masses):
        return np.inf
    heavier = max(masses[low, _WEIGHT], masses[high, _WEIGHT])
    return heavier * abs(masses[high, _ENTROPY] - masses[low, _ENTROPY])


@routine
def _update(costs: np.ndarray, best: np.ndarray, row: int, cost: float) -> None:
    """`best` is a tournament tree over `costs`, with the overall winner at index 1."""
    costs[row], node = cost, (len(costs) + row) >> 1
    while node:
        first, second = best[2 * node], best[2 * node + 1]
        best[node], node = first if costs[first] <= costs[second] else second, node >> 1


@routine
def _reduce(unsorted: np.ndarray, target: np.ndarray) -> None:
    """Merge neighbours in entropy until the masses fit in `target` (Algorithm 4)."""
    masses, count = unsorted[unsorted[:, _ENTROPY].copy().argsort()], len(unsorted)
    after, before = np.arange(1, count + 1), np.arange(-1, count)
    costs, best = np.empty(count), np.empty(2 * count, np.int64)
    for row in range(count):
        costs[row], best[count + row] = _cost(masses, row, row + 1), row
    for node in range(count - 1, 0, -1):
        first, second = best[2 * node], best[2 * node + 1]
        best[node] = first if costs[first] <= costs[second] else second
    mixed = np.empty(masses.shape[1] - _PMF)
    for _ in range(count - len(target)):
        low = best[1]
        high = after[low]
        _merge(masses, low, high, mixed)
        after[low], before[after[high]] = after[high], low
        _update(costs, best, high, np.inf)
        _update(costs, best, low, _cost(masses, low, after[low]))
        if before[low] >= 0:
            _update(costs, best, before[low], _cost(masses, before[low], low))
    row = 0
    for place in range(min(count, len(target))):
        for column in range(masses.shape[1]):
            target[place, column] = masses[row, column]
        row = after[row]


@kernel
def root_density(joint: np.ndarray, target: np.ndarray) -> None:
    """From P(y, x), indexed ``[y, x]``."""
    masses, count = np.empty((len(joint), target.shape[1])), 0
    for y in range(len(joint)):
        count = _add(masses, count, 1.0, joint[y], np.False_)
    _reduce(masses[:count], target)


@kernel
def child_densities(parents: np.ndarray, first: int, children: np.ndarray) -> None:
    """Fill ``children[node, 0]`` for the sum of two symbols, and ``[node, 1]`` for the second.

    The parents are the nodes of one depth from number `first` on. Only node 0 has no mirror images.
    """
    size, q = parents.shape[1], parents.shape[2] - _PMF
    sums = np.empty((size * (size + 1), _PMF + q))
    seconds, marginal, joint = np.empty((len(sums) * q, _PMF + q)), np.empty(q), np.empty(q)
    for node in range(len(parents)):
        parent, mirrors, summed, conditioned = parents[node], first + node > 0, 0, 0
        turns = 2 if mirrors and q > 2 else 1
        for left in range(size):
            for pair in range((left + 1) * turns):
                right, step = pair // turns, q - 1 if pair % turns else 1
                weight = parent[left, _WEIGHT] * parent[right, _WEIGHT]
                weight *= (1 + (left != right)) / turns
                if weight < _LIGHTEST:
                    continue
                for total in range(q):
                    for second in range(q):
                        other = parent[left, _PMF + step * (total + q - second) % q]
                        joint[second] = other * parent[right, _PMF + second]
                    marginal[total] = joint.sum()
                    conditioned = _add(seconds, conditioned, weight, joint, np.True_)
                summed = _add(sums, summed, weight, marginal, mirrors)
        _reduce(sums[:summed], children[node, 0])
        _reduce(seconds[:conditioned], children[node, 1])
