"""What encoders and decoders share: where a code's bits lie in u, and the signature of a stage."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuralpolar.checks import InputError
from neuralpolar.codes.dependence import Dependence
from neuralpolar.codes.transform import transform, transform_frames, transposed
from neuralpolar.tensors import TensorLike, as_bits


@dataclass(frozen=True)
class Placement:
    """A code's indices on one device.

    Attributes:
        info_set: The index for each bit of the message, and then of its CRC.
        unused: Those that rate matching leaves out of both u and x.
        frozen: One row: the code's own frozen values and CRC mask.
        on_channel: The index in natural order of each sent bit.
    """

    info_set: Tensor
    frozen_set: Tensor
    unused: Tensor
    frozen: Tensor
    on_channel: Tensor
    dependence: Dependence | None

    def frozen_rows(self, frozen: TensorLike | None, batch: torch.Size) -> Tensor:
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
        count = len(self.frozen_set)
        u = rows.new_zeros(count + len(self.info_set) + len(self.unused), rows.shape[0])
        return u.index_copy_(0, self.frozen_set, rows[:, :count].T), rows[:, count:]

    def codeword(self, free: Tensor, rows: Tensor, wanted: Tensor) -> Tensor:
        """The `wanted` bits of the codeword, from the free bits of u and from `frozen_rows`."""
        if not self.dependence:
            sources = [(free, self.info_set), (rows, self.frozen_set), *self._zeros(free)]
            return transform_frames(sources, [wanted])[0]
        v = self.place_frozen(rows)[0].expand(-1, len(free)).index_copy(0, self.info_set, free.T)
        return transposed(transform(self.dependence.run(v.contiguous())[0])[wanted])

    def in_codeword(self, free: Tensor, rows: Tensor) -> Tensor:
        """The codeword's bits at `info_set`, which a systematic code's message fills."""
        return self.codeword(free, rows, self.info_set)

    def free_and_frozen(self, x: Tensor) -> list[Tensor]:
        """The reverse of `codeword`, for any sent bits ``[frames, n]``."""
        sources, wanted = [(x, self.on_channel), *self._zeros(x)], [self.info_set, self.frozen_set]
        if not self.dependence:
            return transform_frames(sources, wanted)
        every = torch.arange(len(self.dependence.table), device=x.device)
        v = self.dependence.run(transposed(transform_frames(sources, [every])[0]), True)[0]
        return [transposed(v[indices]) for indices in wanted]

    def _zeros(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(like.new_zeros(1, len(self.unused)), self.unused)] if len(self.unused) else []


class Decisions(NamedTuple):
    """What a stage has decided for a batch of frames.

    Attributes:
        message: ``[frames, k]``.
        passed: ``[frames]``, false where a frame is known to be wrong.
        y: The outputs behind those. A stage that estimates the channel gives its observations.
    """

    message: Tensor
    passed: Tensor
    y: Tensor


# It takes the outputs with one frame a row, and frozen values with a row a frame or a single row.
Stage = Callable[[Tensor, Tensor], Decisions]


def frozen_of(frozen: Tensor, rows: slice | Tensor) -> Tensor:
    """The frozen values of some frames. A single row serves them all."""
    return frozen if frozen.shape[0] == 1 else frozen[rows]
