"""A program and a network's weights, as the arrays that the kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from neuralpolar.backends.program.program import Program
from neuralpolar.devices import moved
from neuralpolar.models.nodes import NetworkNodes
from neuralpolar.models.perceptron import Perceptron


@dataclass(frozen=True)
class Tables:
    """A program as int32 arrays on the device.

    Attributes:
        frozen_columns: For each row of u, its place among a frame's frozen values, or -1.
        checks: For each bit of the CRC, the rows that add up to it, as packed bits.
        steps: The operation, plus 16 times the level, plus 512 times the start.
    """

    frozen_columns: Tensor
    info_rows: Tensor
    checks: Tensor
    steps: Tensor
    dependence: Tensor

    @classmethod
    def of(cls, program: Program, device: torch.device, is_by_lane: bool = False) -> "Tables":
        """`is_by_lane` packs the rows t, t + 32, ... into word t, as sc.cu holds them."""
        columns = np.full(program.n, -1)
        columns[program.frozen_rows] = np.arange(len(program.frozen_rows))
        checks = np.zeros((program.crc_length, 1024 if is_by_lane else program.n), bool)
        checks[:, program.info_rows] = program.parity_checks
        if is_by_lane:
            checks = checks.reshape(-1, 32, 32).swapaxes(1, 2).reshape(-1, 1024)
        steps = program.steps[:, :3] @ [1, 16, 512]
        arrays = columns, program.info_rows, packed_bits(checks), steps, program.dependence
        return cls(*(integers(array, device) for array in arrays))


def packed_bits(bits: np.ndarray) -> np.ndarray:
    """32 to a word along the last axis, the first one lowest."""
    filled = np.pad(bits, [(0, 0)] * (bits.ndim - 1) + [(0, -bits.shape[-1] % 32)])
    return np.ascontiguousarray(np.packbits(filled, -1, bitorder="little")).view("<i4")


def integers(array: np.ndarray, device: torch.device) -> Tensor:
    return moved(torch.from_numpy(np.array(array, np.int32, order="C")), device)


def rounded_up(size: int, step: int = 16) -> int:
    return -(-size // step) * step


def packed(
    network: Perceptron, inputs: Sequence[int], outputs: int, pieces: int = 1
) -> tuple[Tensor, Tensor]:
    """The weights in 16 bits and in the order of `perceptron.cuh`, and the biases.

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
