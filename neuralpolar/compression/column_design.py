"""Preprocessing for `ColumnCode`: Algorithms 6.1 to 6.3 of Guruswami, Nakkiran and Sudan.

A density is ``[q, beliefs]``: the joint law of a symbol and of what the decoder believes of it.
"""

import itertools
from functools import reduce

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.codes.kernel import Kernel
from neuralpolar.compression.source import SymbolSource

_TINY = 1e-300
# The net ends at this log ratio, and a node with a smaller error probability evolves no further.
_SUREST, _NEGLIGIBLE = 25.0, 1e-15
_PRODUCTS = 2**17
# The symbols that a sample drops, to forget its uniform first state.
_SETTLING = 128


class Forecast:
    """The forward algorithm (A.1) for many rows at once, with the state carried along each.

    Rows are cut from one sequence, so they start in the chain's long-run law.
    """

    def __init__(self, source: SymbolSource, shape: tuple[int, ...]) -> None:
        # No row is impossible, even after a wrong decision.
        self._table = source.table[:, :, 0].numpy().clip(min=1e-100)
        self._emissions = total(np.moveaxis(self._table, 2, 0))
        # As `long_run_law`, but in a fixed order of operations.
        step = (total(self._table.swapaxes(0, 1)) + np.eye(source.states)) / 2
        for _ in range(30):
            step = total([*map(np.outer, step.T, step)])
            step = (step / total(step.T)[:, None]).clip(min=1e-100)
        self._belief = np.multiply.outer(total(step) / source.states, np.ones(shape))

    def pmfs(self) -> np.ndarray:
        """``[q, ...]`` for the next symbol of each row."""
        return total([*map(np.multiply.outer, self._emissions, self._belief)])

    def advance(self, symbols: np.ndarray) -> None:
        moves = (branches.T[:, symbols] for branches in self._table)
        belief = total([move * before for move, before in zip(moves, self._belief, strict=True)])
        self._belief = belief / total(belief)


def total(terms: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """A sum along the first axis in a fixed order, so that it is the same on every machine."""
    return reduce(np.add, terms)


def words_of(kernel: Kernel) -> np.ndarray:
    """``[q^k, k]``: v G for every v, with v's first symbol changing slowest."""
    inputs = np.array(list(itertools.product(range(kernel.q), repeat=kernel.size)))
    return inputs @ kernel.matrix % kernel.q


def column_errors(
    source: SymbolSource,
    kernel: Kernel,
    shape: tuple[int, int],
    samples: int,
    cells: int | None,
    generator: torch.Generator,
) -> np.ndarray:
    """The error probability of each transformed symbol, ``[columns, rows]``.

    The decoder's beliefs settle as the columns go by, so only the columns 0, 1, 2, 4, ... are
    evolved, and each serves until the next.
    """
    rows, columns = shape
    affordable = (_PRODUCTS ** (1 / kernel.size) / kernel.q) ** (1 / (kernel.q - 1))
    cells = cells or min(max(round(affordable), 2), 32)
    evolved = min(columns, 65)
    z = source.sample(samples, _SETTLING + evolved, generator)[0].cpu().numpy()[:, _SETTLING:]
    forecast, errors = Forecast(source, (samples,)), np.empty((columns, rows))
    for column in range(evolved):
        if not column & (column - 1):
            errors[column:] = _leaf_errors(kernel, forecast.pmfs(), rows, cells)
        forecast.advance(z[:, column])
    return errors


def _leaf_errors(kernel: Kernel, root: np.ndarray, rows: int, cells: int) -> np.ndarray:
    q, k, words = kernel.q, kernel.size, words_of(kernel)
    densities = [_rounded(root, cells)]
    while len(densities) < rows:
        parents, densities = densities, []
        for parent in parents:
            if parent[1:].sum() < _NEGLIGIBLE:
                densities += [parent] * k
                continue
            if len(words) * parent.shape[1] ** k > 2**8 * _PRODUCTS:
                raise InputError("the net is too fine for this field and kernel; use fewer cells")
            joint = np.ones((len(words), 1))
            for column in words.T:
                joint = (joint[:, :, None] * parent[column, None]).reshape(len(words), -1)
            for child in range(k):
                marginal = joint.reshape(q**child, q, -1, joint.shape[1]).sum(2)
                densities.append(_rounded(marginal.swapaxes(0, 1).reshape(q, -1), cells))
    return np.array([density[1:].sum() for density in densities])


def _rounded(joint: np.ndarray, cells: int) -> np.ndarray:
    """Merge the beliefs in each cell of a net, which can only overstate the later errors.

    Each is first rotated to start with its likeliest symbol. The net is even in the square roots of
    the log ratios to that symbol.
    """
    q, joint = len(joint), joint.clip(min=_TINY)
    joint = np.take_along_axis(joint, (joint.argmax(0) + np.arange(q)[:, None]) % q, axis=0)
    places = (np.sqrt(np.log(joint[0] / joint[1:]) / _SUREST).clip(max=1) * (cells - 1)).astype(int)
    cell = places[0]
    for place in places[1:]:
        cell = np.unique(cell * cells + place, return_inverse=True)[1]
    merged = np.stack([np.bincount(cell, weights) for weights in joint])
    return merged[:, merged[0] > _TINY**0.5] / merged.sum()
