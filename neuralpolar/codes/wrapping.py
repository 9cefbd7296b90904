"""What a code sends in place of its bare polar word."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, instance_of

MAX_SENT = 2**24


@dataclass(frozen=True)
class Wrapping(ABC):
    """A linear map from a polar word of n bits, in bit-reversed order, to the bits that are sent.

    Attributes:
        kind: The name under which files know the class.
        requirement: What it needs of a channel or a model, as an error message says it.
        splits_columns: Whether it changes the generator, and not only pads the codeword.
    """

    kind: ClassVar[str]
    requirement: ClassVar[str]
    splits_columns: ClassVar[bool] = False

    @property
    def has_noise(self) -> bool:
        """Whether it adds random bits, so that a word cannot be made again from its message."""
        return False

    @abstractmethod
    def length(self, n: int) -> int:
        """The number of bits that are sent."""

    @abstractmethod
    def wrap(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """Map int8 words ``[frames, n]`` to ``[frames, length]``."""

    @abstractmethod
    def carriers(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """For each sent bit: its position in natural order or -1, and the stages that it skips."""

    def block(self, n: int) -> int:
        """The bits after which an input process starts afresh."""
        return n

    def unjoined(self, size: int) -> int | None:
        """Which pairs a node of this size leaves without their XOR, or None if it joins them all.

        They are those whose index within a half has at least this many zero bits.
        """
        return None


def sent_length(wrapping: Wrapping | None, n: int) -> int:
    return wrapping.length(n) if wrapping else n


def input_block(wrapping: Wrapping | None, n: int) -> int:
    return wrapping.block(n) if wrapping else n


def restart(wrapping: Wrapping | None, n: int) -> int | None:
    """The bits after which an input process starts afresh, or None if that is the whole word."""
    return None if input_block(wrapping, n) == n else input_block(wrapping, n)


def check_wrapping(wrapping: object, n: int, order: str = "bit_reversed") -> Wrapping | None:
    if wrapping is None:
        return None
    wrapping = instance_of("wrapping", wrapping, Wrapping, "expected GuardBands or Splitting")  # type: ignore[type-abstract]
    if n & (n - 1):
        raise InputError(f"n={n} is not a power of two, which a code with {wrapping} needs")
    if order != "bit_reversed":
        raise InputError(f"order={order!r} does not go with {wrapping}; use bit_reversed")
    if wrapping.length(n) > MAX_SENT:
        raise InputError(
            f"with {wrapping}, {n} bits become {wrapping.length(n)}, which is more than the "
            f"{MAX_SENT} that a frame may have"
        )
    return wrapping
