"""The error probabilities of a binary symmetric channel's bit channels, alike on every machine.

A compressed file names its code only by its sizes, so both ends must rank the bits in one order.
This density evolution uses single correctly rounded operations, and sums only whole numbers that
float64 holds exactly. Change nothing in it: stored files depend on it.
"""

from functools import lru_cache

import numpy as np

from neuralpolar.codes.matching import matching_for

# A density is a mixture of channels whose odds are these powers of the square root of 2.
_POWERS = np.array([*range(9), *range(10, 21, 2), 24, 28, 32, 38, 44, 52, 62, 80, 200])
_ODDS = np.ldexp(np.where(_POWERS % 2, np.sqrt(2), 1), _POWERS // 2)
_SHARES, _PAIRS, _NODES_AT_ONCE = 2**12, 2**39, 2**8


def _on_the_grid(odds: np.ndarray) -> np.ndarray:
    """Share each channel between its two neighbours, keeping the Bhattacharyya parameter."""
    grid, values = (np.sqrt(ratio) / (1 + ratio) for ratio in (_ODDS, odds.clip(max=_ODDS[-1])))
    upper = (grid[:-1] >= values[..., None]).sum(-1).clip(min=1)[..., None]
    share = ((values[..., None] - grid[upper]) / (grid[upper - 1] - grid[upper])).clip(0, 1)
    places = np.arange(len(grid))
    return share * (places == upper - 1) + (1 - share) * (places == upper)


def _transitions() -> np.ndarray:
    """``[pairs of channels, 2 x channels]``: what F and G make of each pair, as whole shares."""
    a, b = _ODDS[:, None], _ODDS[None]
    differ = ((a + b) / ((1 + a) * (1 + b)))[..., None]
    worse = _on_the_grid((1 + a * b) / (a + b))
    better = differ * _on_the_grid(np.maximum(a / b, b / a)) + (1 - differ) * _on_the_grid(a * b)
    return np.rint(_SHARES * np.concatenate([worse, better], 2)).reshape(a.size**2, -1)


def _children(left: np.ndarray, right: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    pieces = []
    for first in range(0, len(left), _NODES_AT_ONCE):
        rows = slice(first, first + _NODES_AT_ONCE)
        pairs = np.rint(_PAIRS * left[rows, :, None] * right[rows, None])
        pieces.append((pairs.reshape(len(pairs), -1) @ transitions).reshape(-1, len(_ODDS)))
    weights = np.concatenate(pieces)
    return weights / weights.sum(1, keepdims=True)


@lru_cache(maxsize=2)
def ranked_bits(flip: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The bits of u, the best first, and their errors, for a code that is shortened to `n` bits."""
    transitions, known = _transitions(), np.eye(len(_ODDS))[-1]
    # Along a node, `count` channels are alike, the last is another, and the rest are shortened.
    usual = last = _on_the_grid(np.array([(1 - flip) / max(flip, 1e-12)]))
    count = n - 1
    while count:
        pair = (usual, last) if count % 2 else (last, np.broadcast_to(known, last.shape))
        last, count = _children(*pair, transitions), count // 2
        usual = _children(usual, usual, transitions) if count else last
    errors = (last / (1 + _ODDS)).cumsum(1)[:, -1]
    matching = matching_for(n, "shorten", "bit_reversed")
    errors[matching.absent if matching else []] = np.inf
    ranked = errors.argsort(kind="stable")[:n]
    return ranked, errors[ranked]
