"""A network's weights in the order in which the tensor cores take them. See `perceptron.cuh`."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from neuralpolar.models.nodes import NetworkNodes
from neuralpolar.models.perceptron import Perceptron


def rounded_up(size: int, step: int = 16) -> int:
    return -(-size // step) * step


def packed(
    network: Perceptron, inputs: Sequence[int], outputs: int, pieces: int = 1
) -> tuple[Tensor, Tensor]:
    """The weights in 16 bits, and the biases.

    Args:
        network: Its hidden layers come out halved.
        inputs: The sizes of the parts of its input, each of which is padded. One more input may
            follow, which is 1 or -1. It gives the first layer's two sets of biases.
        outputs: The padded number of outputs.
        pieces: With 2, what rounding loses is kept as a second weight.
    """
    weights, biases = [], []
    for number, layer in enumerate(cast(list[nn.Linear], network.layers)):
        is_last = number == len(network.layers) - 1
        sizes = [layer.in_features] if number else inputs
        joined = torch.cat([layer.weight, layer.bias[:, None]], 1).detach().float()
        rows = outputs if is_last else rounded_up(layer.out_features)
        joined = pad(joined if is_last else joined / 2, (0, 0, 0, rows - len(joined)))
        *parts, of_sign, bias = joined.split([*sizes, layer.in_features - sum(sizes), 1], 1)
        biases += [bias] if number else [bias + of_sign.sum(1, True), bias - of_sign.sum(1, True)]
        matrix = torch.cat([pad(part, (0, -part.shape[1] % 16)) for part in parts], 1)
        rounded = matrix.half()
        both = torch.stack([rounded, (matrix - rounded).half()][:pieces])
        # To [8 outputs, 16 inputs, piece, output, lane of four, inputs 0-7 or 8-15, pair].
        tiles = both.reshape(pieces, rows // 8, 8, -1, 2, 4, 2).permute(1, 3, 0, 2, 5, 4, 6)
        weights.append(tiles.flatten())
    return torch.cat(weights), torch.cat(biases).flatten()


def packed_nodes(spec: NetworkNodes) -> tuple[Tensor, Tensor]:
    """Those of F, G and H in turn."""
    size = spec.features
    parts = [packed(network, [size, size], rounded_up(size)) for network in (spec.check, spec.bit)]
    weights, biases = zip(*parts, packed(spec.decision, [size], 8), strict=True)
    return torch.cat(weights), torch.cat(biases)
