"""Where a code's message, CRC and frozen values lie in u: what its encoder and decoders share."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralpolar.checks import InputError
from neuralpolar.codes.crc import CRC
from neuralpolar.codes.transform import transform, transform_frames, transposed
from neuralpolar.tensors import as_bits


@dataclass(frozen=True)
class Placement:
    """A code's indices on one device. `frozen` is one row: its own frozen values and CRC mask."""

    info_set: Tensor
    frozen_set: Tensor
    frozen: Tensor
    on_channel: Tensor
    crc: CRC | None
    systematic: bool

    def frozen_rows(self, frozen: Any, batch: torch.Size) -> Tensor:
        """Frozen values and CRC mask as ``[frames, n - k]``, or as one row if they are shared."""
        if frozen is None:
            return self.frozen
        width = self.frozen.shape[1]
        rows = as_bits("frozen", frozen, width).to(self.frozen.device)
        if rows.ndim == 1:
            return rows[None]
        try:
            return rows.expand(*batch, width).reshape(math.prod(batch), width)
        except RuntimeError:
            raise InputError(
                f"frozen has shape {list(rows.shape)}; expected {[*batch, width]} or [{width}]"
            ) from None

    def place_frozen(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """From `frozen_rows`: u ``[n, frames]`` with zeros in the free bits, and the CRC mask."""
        u, count = rows.new_zeros(len(self.on_channel), len(rows)), len(self.frozen_set)
        return u.index_copy_(0, self.frozen_set, rows[:, :count].T), rows[:, count:]

    def in_codeword(self, free: Tensor, rows: Tensor) -> Tensor:
        """The codeword's bits at `info_set`, from those of u and from `frozen_rows`."""
        sources = [(free, self.info_set), (rows, self.frozen_set)]
        return transform_frames(sources, [self.info_set])[0]

    def unpack(self, words: Tensor) -> tuple[Tensor, Tensor]:
        """From codewords ``[n, frames]`` in natural order: the messages, and each CRC's error."""
        payload = (words if self.systematic else transform(words)).index_select(0, self.info_set)
        k = len(words) - self.frozen.shape[1]
        message, check = transposed(payload[:k]), payload[k:].T
        return message, (check ^ self.crc.checksum(message) if self.crc else check)
