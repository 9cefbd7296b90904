"""What every back end takes and gives."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.program.program import Program
from neuralpolar.codes.crc import remainders
from neuralpolar.codes.polar import PolarCode, placement_of
from neuralpolar.codes.transform import channel_positions
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.devices import CPU
from neuralpolar.models.base import Model
from neuralpolar.models.prior import Prior


class UnsupportedError(Exception):
    """A back end cannot do this job. The message says why."""


@dataclass(frozen=True, eq=False)
class Shaping:
    """A shaping bit is flipped where the prior's odds are above its threshold."""

    prior: Prior
    thresholds: np.ndarray


@dataclass(frozen=True)
class Policy:
    """How the ends of the tree are decided. `crc_paths` is how many of the best may try the CRC."""

    list_size: int = 1
    shaping: Shaping | None = None
    crc_paths: int | None = None


class Executable(Protocol):
    """A program that is compiled for one model, policy and device."""

    backend: str

    def __call__(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        """The messages, and whether each passes its CRC. `frozen` has a row a frame, or one row."""


class Genie(Protocol):
    """The walk with every bit known, which measures the bit channels."""

    backend: str

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """``[3, n]``: each leaf's wrong decisions, their expected number, and its cross-entropy."""


@dataclass(frozen=True)
class Frames:
    """What was sent and received. Without `frozen`, the frozen values are the code's own."""

    message: Tensor
    frozen: Tensor | None
    y: Tensor
    may_hold_nan: bool = True


class Sampler(Protocol):
    """All of a simulation but the decoder."""

    backend: str

    def draw(self, first: int, frames: int) -> Frames:
        """The frames from number `first` on."""

    def errors(self, decoded: Tensor, sent: Tensor) -> Tensor:
        """The numbers of wrong frames and of wrong bits."""


class Backend(Protocol):
    """The module `decoder` of each back end. Both functions may raise `UnsupportedError`."""

    def executable(
        self, program: Program, model: Model, policy: Policy, device: torch.device
    ) -> Executable: ...

    def genie(self, program: Program, model: Model, device: torch.device) -> Genie: ...


def code_program(code: PolarCode) -> Program:
    """The `Program` of a code, with a walk to every leaf."""
    placement, crc = placement_of(code, CPU), code.crc
    info_rows = placement.info_set.numpy()
    program = genie_program(code.mother_length, code.order, code.wrapping)
    program = replace(program, info_rows=info_rows, frozen_rows=placement.frozen_set.numpy())
    if crc:
        check_bits = [1 << power for power in reversed(range(crc.length))]
        covered = remainders(crc, len(code.info_set) - crc.length)
        masks = np.array([*[0] * code.chosen_bits, *covered, *check_bits], np.uint64)
        program = replace(program, crc_length=crc.length, crc_masks=masks)
    if placement.dependence:
        program = replace(program, dependence=placement.dependence.table)
    return replace(program, systematic=code.systematic, depth=code.depth)


def decoding_program(code: PolarCode, model: Model, policy: Policy) -> Program:
    """The `Program` of a code, pruned as far as the model and the policy allow."""
    program = code_program(code)
    if policy.shaping:  # the prior decides frozen bits too
        return program
    # Frozen bits tell paths apart once there are several.
    skip_below = program.info_rows.min(initial=program.n) if policy.list_size > 1 else program.n
    special = model.shortcuts(policy.list_size)
    return replace(program, special=special, skip_below=int(skip_below), to_leaves=model.has_memory)


def genie_program(n: int, order: str, wrapping: Wrapping | None = None) -> Program:
    positions, rows = channel_positions(n, order, CPU).numpy(), np.arange(n)
    return Program(positions, rows[:0], rows, unjoined=wrapping.unjoined if wrapping else None)
