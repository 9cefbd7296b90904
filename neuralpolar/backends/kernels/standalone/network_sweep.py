"""The sweep of an `NSC`'s networks, and its gradient.

A depth has one row for each position of each frame. A node there is `2 * half` rows, which its
children share out in that order. A network is the sizes and the weights that `perceptron` takes.
"""

import numpy as np

from neuralpolar.backends.kernels.jit import kernel
from neuralpolar.backends.kernels.standalone import perceptron


@kernel
def _pairs(parents: np.ndarray, xors: np.ndarray, half: int, child: int) -> np.ndarray:
    """The inputs of F, or for the second child those of G."""
    size = parents.shape[1]
    x = np.empty((len(parents) // 2, 2 * size + child), np.float32)
    for first in range(0, len(x), half):
        for row in range(first, first + half):
            left, sign = row + first, np.float32(1 - 2 * child * xors[row + first])
            for i in range(size):
                x[row, i] = parents[left, i] * (sign if 2 * i < size else np.float32(1))
            for i in range(size):
                x[row, size + i] = parents[left + half, i]
            if child:
                x[row, 2 * size] = sign
    return x


@kernel
def _back_to_parents(of_x: np.ndarray, x: np.ndarray, half: int, parents: np.ndarray) -> None:
    size = parents.shape[1]
    for first in range(0, len(x), half):
        for row in range(first, first + half):
            left, sign = row + first, x[row, 2 * size] if x.shape[1] & 1 else np.float32(1)
            for i in range(size):
                parents[left, i] += of_x[row, i] * (sign if 2 * i < size else np.float32(1))
            for i in range(size):
                parents[left + half, i] += of_x[row, size + i]


@kernel
def _normalise(y: np.ndarray, half: int, epsilon: float, children: np.ndarray) -> np.ndarray:
    """`children` starts at the first node's child. Return each row's scale."""
    size, scales = y.shape[1], np.empty(len(y), np.float32)
    for first in range(0, len(y), half):
        for row in range(first, first + half):
            power = np.float32(0)
            for i in range(size):
                power += y[row, i] * y[row, i]
            scales[row] = scale = np.float32(1 / np.sqrt(power / size + epsilon))
            for i in range(size):
                children[row + first, i] = y[row, i] * scale
    return scales


@kernel
def _back_to_network(
    wanted: np.ndarray, children: np.ndarray, scales: np.ndarray, half: int
) -> np.ndarray:
    size = children.shape[1]
    of_y = np.empty((len(scales), size), np.float32)
    for first in range(0, len(scales), half):
        for row in range(first, first + half):
            place, along = row + first, np.float32(0)
            for i in range(size):
                along += wanted[place, i] * children[place, i]
            along, scale = along / np.float32(size), scales[row]
            for i in range(size):
                of_y[row, i] = scale * (wanted[place, i] - along * children[place, i])
    return of_y


def forward(networks: tuple, root: np.ndarray, bits: np.ndarray, epsilon: float) -> tuple:
    """From the root ``[n, frames, size]`` and every depth's bits: all depths, and their tape."""
    depths, tape = np.empty((len(bits), *root.shape), np.float32), []
    depths[0], rows = root, depths.reshape(len(bits), -1, root.shape[2])
    for depth in range(1, len(bits)):
        for child, network in enumerate(networks):
            half = rows.shape[1] >> depth
            x = _pairs(rows[depth - 1], bits[depth].ravel(), half, child)
            y, sums = perceptron.forward(network, x, True)
            scales = _normalise(y, half, epsilon, rows[depth, child * half :])
            tape.append((depth, child, half, (x, sums), scales))
    return depths, tape


def backward(
    networks: tuple, depths: np.ndarray, tape: list, wanted: np.ndarray
) -> list[np.ndarray]:
    """The gradients of the root and of each network's weights."""
    shape = len(depths), -1, depths.shape[3]
    rows, of_rows = depths.reshape(shape), wanted.copy().reshape(shape)
    totals = [np.zeros_like(weights) for _, weights in networks]
    for depth, child, half, kept, scales in reversed(tape):
        part = depth, slice(child * half, None)
        of_y = _back_to_network(of_rows[part], rows[part], scales, half)
        of_x, of_weights = perceptron.backward(networks[child], kept, of_y, True)
        _back_to_parents(of_x, kept[0], half, of_rows[depth - 1])
        totals[child] += of_weights
    return [of_rows[0].reshape(depths.shape[1:]), *totals]
