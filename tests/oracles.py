"""Slow, direct definitions that share no code with the package."""

import itertools
from functools import reduce

import numpy as np
from scipy.special import logsumexp

from neuralpolar import channels


def all_words(n):
    return np.array(list(itertools.product((0, 1), repeat=n)), dtype=int).reshape(2**n, n)


def generator_matrix(n, order):
    depth = n.bit_length() - 1
    matrix = reduce(np.kron, [np.array([[1, 0], [1, 1]])] * depth, np.ones((1, 1), int))
    if order == "natural":
        return matrix
    return matrix[[int(f"{row:0{depth}b}"[::-1], 2) for row in range(n)]]


def gaussian(error, variance):
    return np.exp(-(error**2) / (2 * variance))


EMISSION = [[[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]], [[0.4, 0.4, 0.2], [0.5, 0.0, 0.5]]]
TRANSITION = [[[0.9, 0.1], [0.3, 0.7]], [[0.5, 0.5], [0.2, 0.8]]]

# Each channel with its number of states and P(y, next state t | x, state s), from its definition.
LAWS = {
    "bsc": (channels.BSC(0.1), 1, lambda x, s, y, t: 0.9 if x == y else 0.1),
    "bec": (channels.BEC(0.4), 1, lambda x, s, y, t: 0.4 if y == 2 else 0.6 * (x == y)),
    "asymmetric_erasure": (
        channels.AsymmetricErasure(0.4, 0.8),
        1,
        lambda x, s, y, t: (0.4, 0.8)[x] if y == 2 else (0.6, 0.2)[x] * (x == y),
    ),
    "awgn": (channels.AWGN(0.8), 1, lambda x, s, y, t: gaussian(y - (-1) ** x, 0.8)),
    "ising": (channels.Ising(), 2, lambda x, s, y, t: (t == x) * ((y == x) + (y == s)) / 2),
    "trapdoor": (
        channels.Trapdoor(),
        2,
        lambda x, s, y, t: (t == (s + x + y) % 2) * ((y == x) + (y == s)) / 2,
    ),
    "isi": (
        channels.ISI(memory=2, noise_var=0.9),
        4,
        lambda x, s, y, t: (
            (t == 2 * x + s // 2)
            * gaussian(y - (-1) ** x - 0.9 * (-1) ** (s // 2) - 0.81 * (-1) ** (s % 2), 0.9)
        ),
    ),
    "gilbert_elliott": (
        channels.GilbertElliott(0.2, 0.3, 0.05, 0.4),
        2,
        lambda x, s, y, t: (
            [[0.8, 0.2], [0.3, 0.7]][s][t] * [[0.95, 0.05], [0.6, 0.4]][s][int(x != y)]
        ),
    ),
    "finite_state": (
        channels.FiniteState(EMISSION, TRANSITION),
        2,
        lambda x, s, y, t: EMISSION[s][x][int(y)] * TRANSITION[s][x][t],
    ),
}


def likelihoods(name, words, y):
    """P(y | x) for each row x of `words`, summed over every state sequence from a uniform start."""
    _, states, law = LAWS[name]
    weights = np.full((len(words), states), 1 / states)
    for bits, output in zip(np.asarray(words).T, np.asarray(y).tolist(), strict=True):
        table = [
            [[law(x, s, output, t) for t in range(states)] for s in range(states)] for x in (0, 1)
        ]
        weights = np.einsum("ws,wst->wt", weights, np.array(table, float)[bits])
    return weights.sum(1)


def posteriors(name, x, y, order="bit_reversed", table=(((0.5,), (0.5,)),)):
    """P(u_i = 1 | the true bits before it, y), by enumeration. Without a name, y is ignored."""
    n = len(x)
    matrix, candidates = generator_matrix(n, order), all_words(n)
    words = candidates @ matrix % 2
    weights = input_probabilities(table, words) * (likelihoods(name, words, y) if name else 1)
    u = np.asarray(x) @ matrix % 2
    agree = [(candidates[:, :i] == u[:i]).all(1) for i in range(n)]
    return np.array(
        [
            weights[rows & (candidates[:, i] == 1)].sum() / weights[rows].sum()
            for i, rows in enumerate(agree)
        ]
    )


def crc_by_long_division(bits, polynomial):
    divisor = [int(digit) for digit in f"{polynomial:b}"]
    rest = [*bits, *[0] * (len(divisor) - 1)]
    for start in range(len(bits)):
        if rest[start]:
            for offset, digit in enumerate(divisor):
                rest[start + offset] ^= digit
    return rest[len(bits) :]


def textbook_list_decoder(logits, frozen, list_size, exact):
    """Each path's u, bit by bit in natural order. `frozen` maps indices to values."""

    def check(a, b):
        if exact:
            return np.logaddexp(a, b) - np.logaddexp(0, a + b)
        return -np.sign(a) * np.sign(b) * np.minimum(abs(a), abs(b))

    def next_logit(values, decided):
        half = len(values) // 2
        if not half:
            return values[0]
        left, right = values[:half], values[half:]
        if len(decided) < half:
            return next_logit(check(left, right), decided)
        upper = np.array(decided[:half]) @ generator_matrix(half, "natural") % 2
        return next_logit(right + (1 - 2 * upper) * left, decided[half:])

    paths = [(0.0, [])]
    for index in range(len(logits)):
        grown = []
        for cost, decided in paths:
            logit = next_logit(np.asarray(logits, float), decided)
            for bit in [frozen[index]] if index in frozen else (0, 1):
                doubt = logit * (1 - 2 * bit)
                extra = logsumexp([0, doubt]) if exact else max(doubt, 0)
                grown.append((cost + extra, [*decided, bit]))
        paths = sorted(grown)[:list_size]
    return [np.array(decided) for _, decided in paths]


def erasure_probabilities(n, p):
    """The log of each bit channel's erasure probability on the erasure channel."""
    values = np.log([p])
    while len(values) < n:
        values = np.stack([values + np.log(2 - np.exp(values)), 2 * values], 1).ravel()
    return values


def input_probabilities(table, words):
    """P(x) for each row of `words` under a hidden Markov chain ``[state][bit][next state]``."""
    table = np.array(table)
    weights = np.full((len(words), len(table)), 1 / len(table))
    for bits in np.asarray(words).T:
        weights = np.einsum("ws,swt->wt", weights, table[:, bits])
    return weights.sum(1)
