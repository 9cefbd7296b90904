"""A program as the arrays that the kernels read."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.program.program import Program
from neuralpolar.devices import moved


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
