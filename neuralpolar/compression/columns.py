"""The scheme of "Algorithmic Polarization for Hidden Markov Models" by Guruswami, Nakkiran and
Sudan, and its code for additive channels.

The design follows their Algorithms 6.1 to 6.3. In it a density is ``[q, beliefs]``: the joint law
of a symbol and of what the decoder believes of it.
"""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import MAX_LENGTH, InputError, positive_number, whole_number
from neuralpolar.codes.kernel import Kernel
from neuralpolar.compression.source import SymbolSource, check_source
from neuralpolar.tensors import TensorLike, as_bits

_TINY = 1e-300
# The net ends at this log ratio, and a node with a smaller error probability evolves no further.
_SUREST, _NEGLIGIBLE = 25.0, 1e-15
_PRODUCTS = 2**17
# The symbols that a sample drops, to forget its uniform first state.
_SETTLING = 128
_MOST_WORDS = 2**10
_NUMBERS_AT_ONCE = 2**23
_FAINTEST = 1e-25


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


class ColumnCode:
    """A sequence is cut into rows, and each column is compressed alone.

    Given the columns before it, a column's symbols are almost independent, so its decoder is
    memoryless whatever the source's states. It runs on the CPU, and rounds alike on every machine.

    Args:
        source: Without side information, and with a prime number of symbols.
        sent: A mask ``[columns, rows]`` of the transformed symbols that are sent. The number of
            rows is a power of the kernel's size.
        kernel: A column is z = u G^(kron t). The paper's M is the transposed inverse of G.
    """

    def __init__(
        self, source: SymbolSource, sent: TensorLike, kernel: Kernel | None = None
    ) -> None:
        self.source, self.sent = source, as_bits("sent", sent).cpu().bool().numpy()
        if self.sent.ndim != 2 or not self.sent.size:
            raise InputError(f"sent has shape {list(self.sent.shape)}; expected [columns, rows]")
        self.columns, self.rows = self.sent.shape
        self.kernel = _checked_kernel(source, kernel, self.rows)
        self.n, self._words = self.sent.size, words_of(self.kernel)

    @classmethod
    def design(
        cls,
        source: SymbolSource,
        rows: int,
        columns: int,
        kernel: Kernel | None = None,
        *,
        target_fer: float = 0.01,
        samples: int = 10_000,
        cells: int | None = None,
        plain_columns: int = 0,
        generator: torch.Generator | None = None,
    ) -> "ColumnCode":
        """Send as few symbols as keep the union bound on a failure below `target_fer`.

        Args:
            samples: The rows that are drawn to find the law of the decoder's beliefs.
            cells: Along each axis of the net that rounds those beliefs; by default up to 32.
            plain_columns: The last columns, which are sent whole. The proof needs them to part the
                rows; in practice a row that outlasts the source's memory does without.
        """
        shape = whole_number("rows", rows, 1, MAX_LENGTH), whole_number("columns", columns, 1)
        kernel = _checked_kernel(source, kernel, shape[0])
        target_fer = positive_number("target_fer", target_fer, 1)
        coded = shape[1] - whole_number("plain_columns", plain_columns, 0, shape[1])
        samples = whole_number("samples", samples, 1)
        cells = None if cells is None else whole_number("cells", cells, 2)
        generator = generator or torch.Generator().manual_seed(0)
        errors = column_errors(source, kernel, shape, samples, cells, generator)
        errors[coded:] = 2
        order, sent = errors.argsort(None, kind="stable"), np.empty(errors.size, bool)
        sent[order] = errors.flat[order].cumsum() > target_fer
        return cls(source, sent.reshape(errors.shape), kernel)

    @property
    def rate(self) -> float:
        """The rate of compression, in bits a symbol. The channel code's is log q less this."""
        return float(self.sent.mean()) * math.log2(self.source.q)

    @property
    def message_length(self) -> int:
        return self.n - int(self.sent.sum())

    def compress(self, x: TensorLike) -> Tensor:
        """Algorithm 4.1: the linear map from symbols ``[..., n]`` to their int8 syndrome."""
        return torch.from_numpy(self._transformed(self._symbols("x", x, self.n))[..., self.sent])

    def decompress(self, syndrome: TensorLike) -> Tensor:
        """Algorithm 4.2: the decoder's guess of x."""
        symbols = self._symbols("syndrome", syndrome, int(self.sent.sum()))
        frames = math.prod(symbols.shape[:-1])
        u = np.zeros((frames, *self.sent.shape), np.int8)
        u[:, self.sent] = symbols.reshape(frames, symbols.shape[-1])
        step = max(1, _NUMBERS_AT_ONCE // (self.rows * len(self._words)))
        for first in range(0, frames, step):
            tile = u[first : first + step]
            forecast = Forecast(self.source, (self.rows, len(tile)))
            for column, sent in enumerate(self.sent):
                z = self._column(forecast.pmfs, tile[:, column].T, sent)
                forecast.advance(z)
                tile[:, column] = z.T
        return torch.from_numpy(u.swapaxes(1, 2).reshape(*symbols.shape[:-1], self.n))

    def encode(self, message: TensorLike) -> Tensor:
        """Theorem 2.10: the word with no syndrome that carries ``[..., message_length]``."""
        symbols = self._symbols("message", message, self.message_length)
        u = np.zeros((*symbols.shape[:-1], *self.sent.shape), np.int8)
        u[..., ~self.sent] = symbols
        x = self.kernel.transform(u).astype(np.int8).swapaxes(-1, -2)
        return torch.from_numpy(x.reshape(*symbols.shape[:-1], self.n))

    def decode(self, received: TensorLike) -> Tensor:
        """The message, from a codeword plus noise from the source, modulo q."""
        symbols = self._symbols("received", received, self.n)
        x = (symbols - self.decompress(self.compress(symbols)).numpy()) % self.source.q
        return torch.from_numpy(self._transformed(x)[..., ~self.sent])

    def _symbols(self, name: str, values: TensorLike, length: int) -> np.ndarray:
        return self.source.checked(name, values, length).cpu().numpy().astype(np.int8)

    def _transformed(self, x: np.ndarray) -> np.ndarray:
        """The transform of each column of x, as ``[..., columns, rows]``."""
        columns = x.reshape(*x.shape[:-1], self.rows, self.columns).swapaxes(-1, -2)
        return self.kernel.transform(columns, inverse=True).astype(np.int8)

    def _column(
        self, pmfs: Callable[[], np.ndarray], u: np.ndarray, sent: np.ndarray
    ) -> np.ndarray:
        """Decode a subtree's word ``[size, frames]`` from its pmfs ``[q, size, frames]``.

        This is a walk of its own because a node has k children, where a polar one has two.
        """
        if sent.all():
            return self.kernel.transform(u.T).T
        if not sent.any():  # the likeliest word is then the likeliest symbol at each place
            return pmfs().argmax(0)
        k, node = self.kernel.size, KernelNode(self._words, pmfs())
        children = zip(u.reshape(k, -1, u.shape[1]), sent.reshape(k, -1), strict=True)
        for child_u, child_sent in children:
            node.decide(self._column(node.pmfs, child_u, child_sent))
        return node.word()


class KernelNode:
    """The joint law of a node's k children, from which they are decided one after the other."""

    def __init__(self, words: np.ndarray, pmfs: np.ndarray) -> None:
        self._words, self._q = words, len(pmfs)
        parts = pmfs.reshape(self._q, words.shape[1], -1, pmfs.shape[2])
        self._joint = math.prod(parts[symbols, place] for place, symbols in enumerate(words.T))
        self._chosen = np.zeros(parts.shape[2:], int)

    def pmfs(self) -> np.ndarray:
        """The pmfs of the next child, up to a factor."""
        weights = total(self._by_symbol().swapaxes(0, 1))
        return np.maximum(weights / weights.max(0).clip(min=1e-300), _FAINTEST)

    def decide(self, symbols: np.ndarray) -> None:
        self._joint = np.take_along_axis(self._by_symbol(), symbols[None, None], axis=0)[0]
        self._chosen = self._chosen * self._q + symbols

    def word(self) -> np.ndarray:
        return self._words.T[:, self._chosen].reshape(-1, self._chosen.shape[1])

    def _by_symbol(self) -> np.ndarray:
        return np.reshape(self._joint, (self._q, -1, *self._chosen.shape))


def _checked_kernel(source: SymbolSource, kernel: Any, rows: int) -> Kernel:
    if check_source(source).sides > 1:
        raise InputError("a column code takes no side information; use SyndromeCode")
    kernel = Kernel(q=source.q) if kernel is None else kernel
    kernel = kernel if isinstance(kernel, Kernel) else Kernel(kernel, source.q)
    if kernel.q != source.q:
        raise InputError(f"the kernel is for q={kernel.q}, but the source has {source.q} symbols")
    if kernel.q**kernel.size > max(_MOST_WORDS, kernel.q**2):
        raise InputError(
            f"decoding lists the kernel's {kernel.q}^{kernel.size} words, which is more than "
            f"{_MOST_WORDS}; use a smaller kernel"
        )
    if rows != kernel.size ** round(math.log(rows, kernel.size)):
        raise InputError(f"rows={rows} is not a power of the kernel's size, {kernel.size}")
    return kernel
