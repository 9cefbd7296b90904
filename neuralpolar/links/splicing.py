"""Taking a pattern out of a recording, so that only what the channel carries is left to learn."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neuralpolar.links.regularity import window_keys

_REACHES = (48, 32, 20, 12, 8, 5, 3, 2, 1)
# The share of x's power that must be left at every frequency, if the link's response is to show.
_WEAKEST = 0.05
_MOST_ROWS, _MOST_COLUMNS = 2**16, 8


def spliced(labels: np.ndarray, span: int) -> np.ndarray:
    """An order of all rows in which x is random, if any `span` symbols in a row are independent.

    The recording is cut into short pieces. Each is continued by a random one among those that have
    the same symbols around the cut, so a short memory of the channel stays true across it. Those
    symbols and one piece are no longer than the span, so no piece tells anything of the next.
    """
    count, random = len(labels), np.random.default_rng(0)
    kinds = max(2, len(np.unique(window_keys(labels, 1))))
    shared = max(0, min(span // 2, int(math.log(max(1, count / (8 * span)), kinds))))
    longest = span - shared
    sizes = random.integers(max(1, longest - 1), longest + 1, count // max(1, longest - 1) + 1)
    cuts = np.r_[0, sizes.cumsum()]
    cuts = cuts[cuts < count]
    around = window_keys(labels, shared)[cuts - (shared + 1) // 2]
    swapped = np.empty(len(cuts), int)
    swapped[around.argsort(kind="stable")] = np.lexsort((random.random(len(cuts)), around))
    following, order = np.roll(swapped, -1).tolist(), []
    for piece in random.permutation(len(cuts)).tolist():
        while (after := following[piece]) >= 0:
            order.append(piece)
            following[piece], piece = -1, after
    lengths = np.diff(cuts, append=count)[order]
    return np.repeat(cuts[order] - lengths.cumsum() + lengths, lengths) + np.arange(count)


def with_random_symbols(
    y: np.ndarray, labels: np.ndarray, points: np.ndarray | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """y as it would be for other labels, as far as the link is linear; those; and how far it is.

    An equaliser that is fitted to correlated symbols guesses each from its neighbours. One that is
    fitted to these does not. Only the labels of `rows` count. Without `points`, each label stands
    for the mean outputs around it.
    """
    outputs = y.reshape(len(y), -1)
    if points is None:
        # I and Q may arrive a symbol or two apart.
        near = np.hstack([np.roll(outputs, shift, 0) for shift in range(-2, 3)])
        sent = np.hstack([_means(near, column, rows) for column in labels.T])
    else:
        sent = points[np.arange(len(points)), labels]
    sent = np.hstack([sent.real, sent.imag])
    sent -= sent[rows].mean(0)
    powers, axes = np.linalg.eigh(sent[rows].T @ sent[rows] / len(rows))
    is_kept = powers > _WEAKEST * powers[-1]
    sent = (sent @ (axes[:, is_kept] / powers[is_kept] ** 0.5)).astype(np.float32)
    sent[~np.isin(np.arange(len(sent)), rows)] = 0
    used, most, size = rows[:_MOST_ROWS], _REACHES[0], sent.shape[1]

    def windows(series: np.ndarray, chosen: np.ndarray, reach: int) -> np.ndarray:
        views = sliding_window_view(np.pad(series, ((reach, reach), (0, 0))), 2 * reach + 1, 0)
        return views[chosen].swapaxes(1, 2).reshape(len(chosen), -1)

    seen = windows(sent, used, most)
    gram = (seen.T @ seen).astype(float) / len(used)
    for reach in _REACHES:
        span = slice((most - reach) * size, (most + reach + 1) * size)
        if np.linalg.eigvalsh(gram[span, span])[0] > _WEAKEST:
            break
    else:
        return y, labels, 0
    cross = seen[:, span].T @ (outputs[used] - outputs[used].mean(0)) / len(used)
    response = np.linalg.solve(gram[span, span], cross)
    order = np.arange(len(y))
    order[rows] = np.random.default_rng(0).permutation(rows)
    change = sent[order] - sent
    pieces = np.array_split(np.arange(len(y)), -(-len(y) // _MOST_ROWS))
    echoes = np.concatenate([windows(change, piece, reach) @ response for piece in pieces])
    return (outputs + echoes).reshape(y.shape).astype(y.dtype), labels[order], reach


def _means(outputs: np.ndarray, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    sums = np.zeros((labels.max() + 1, outputs.shape[1]), complex)
    np.add.at(sums, labels[rows], outputs[rows])
    return (sums / np.bincount(labels[rows], minlength=len(sums)).clip(1)[:, None])[labels]


def has_memory(y: np.ndarray, labels: np.ndarray) -> bool:
    """Whether y's mean plainly depends on its symbol's neighbours, beyond the symbol itself."""
    values = y[:_MOST_ROWS].reshape(min(len(y), _MOST_ROWS), -1)[:, :_MOST_COLUMNS]
    labels, count = labels[:_MOST_ROWS], len(values)

    def unexplained(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
        _, kinds, counts = np.unique(keys, return_inverse=True, return_counts=True)
        means = np.zeros((len(counts), values.shape[1]), values.dtype)
        np.add.at(means, kinds, values / counts[kinds, None])
        return values - means[kinds], len(counts)

    errors, kinds = unexplained(symbols := window_keys(labels, 1), values.astype(complex))
    powers = np.abs(errors) ** 2
    # Each label may have a noise of its own.
    errors /= np.sqrt(powers - unexplained(symbols, powers)[0]).clip(
        min=1e-6 * np.abs(values).std() + 1e-300
    )
    for reach in 1, 2:
        rest, contexts = unexplained(np.roll(window_keys(labels, 2 * reach + 1), reach), errors)
        explained, more = (np.abs(errors) ** 2 - np.abs(rest) ** 2).sum(0).max(), contexts - kinds
        if explained > more + 8 * (2 * more) ** 0.5 + 20 + 0.03 * count:
            return True
    return False
