"""Codes whose words follow an input process.

See "Polar Coding Without Alphabet Extension for Asymmetric Models" by Honda and Yamamoto. Encoding
is a successive walk, which is why this is not in `codes`.
"""

import hashlib
from collections.abc import Hashable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.backends.choice import STRICT_BACKENDS
from neuralpolar.backends.kernels import CERTAIN_ODDS, GIVES_WAY
from neuralpolar.backends.program.program import whole_tree
from neuralpolar.backends.tensor.policies import Shaper
from neuralpolar.backends.tensor.sweep import leaves, root_embeddings, sweep_block
from neuralpolar.backends.tensor.walk import walk
from neuralpolar.channels.inputs import InputProcess, check_process
from neuralpolar.checks import InputError, block_length, flag, one_of, whole_number
from neuralpolar.codes.crc import CRC
from neuralpolar.codes.placement import frozen_of
from neuralpolar.codes.polar import PolarCode, ReadOnly, placement_of
from neuralpolar.codes.transform import reorder, transform, transposed
from neuralpolar.codes.wrapping import Wrapping, restart
from neuralpolar.devices import CPU, Batches, moved
from neuralpolar.equalisers.receiver import label_bits, labels_of
from neuralpolar.models.base import frames_at_once
from neuralpolar.models.prior import Prior
from neuralpolar.modes import current_mode, untraced
from neuralpolar.tensors import (
    BIT,
    IndexSet,
    TensorLike,
    as_bits,
    as_tensor,
    checked_indices,
    is_compilable,
    is_readable,
)

SHAPINGS = ("shared", "most_likely")


class ShapedCode(PolarCode):
    """A polar code in bit-reversed order, whose shaping bits follow from the bits before them.

    Args:
        n: The length, a power of two.
        info_set: As for `PolarCode`.
        process: The law that the codewords should follow.
        crc: As for `PolarCode`.
        frozen_seed: The randomness that the encoder and the decoder share.
        shaping: "shared" draws each shaping bit with its probability under the process.
            "most_likely" takes its likelier value.
        shaping_set: The indices of the shaping bits; by default all outside `info_set`. Any
            others are frozen to pseudo-random values.
        wrapping: `GuardBands`, if any. Their blocks are then independent draws of the process.
        strict: Never send a word that the process forbids. A frozen bit then gives way where the
            bits before it leave no choice. If a message bit would have to, `encode` raises.
        spare_bits: The first of `info_set`, which hold no message. They choose a mask that is
            added to it, and a strict encoder tries one after another until there is a word.

    Examples:
        >>> code = npl.ShapedCode(8, [7], npl.InputProcess.bernoulli(0.1), shaping="most_likely")
        >>> code.encode([0]).tolist()
        [0, 0, 0, 0, 0, 0, 0, 0]
    """

    strict = ReadOnly[bool]()
    shaping = ReadOnly[str]()
    shaping_set = ReadOnly[tuple[int, ...]]()

    def __init__(
        self,
        n: int,
        info_set: IndexSet,
        process: InputProcess,
        *,
        crc: CRC | str | int | None = None,
        frozen_seed: int = 0,
        shaping: str = "shared",
        shaping_set: IndexSet | None = None,
        wrapping: Wrapping | None = None,
        strict: bool = False,
        spare_bits: int = 0,
    ) -> None:
        seed = whole_number("frozen_seed", frozen_seed, 0, 2**64 - 1)
        n = block_length("n", n)
        super().__init__(n, info_set, crc=crc, frozen_seed=seed, wrapping=wrapping)
        if wrapping and wrapping.splits_columns:
            raise InputError("max_column_weight needs uniform input: a shaped code is not linear")
        if check_process(process) is None:
            raise InputError("a ShapedCode needs a process; for uniform inputs use PolarCode")
        self._process, self.prior = process, Prior(process, restart(wrapping, self.n))
        self._shaping = one_of("shaping", shaping, SHAPINGS)
        rest = np.setdiff1d(np.arange(self.n), self.info_set)
        chosen = rest if shaping_set is None else shaping_set
        self._shaping_set = checked_indices("shaping_set", chosen, self.n)
        if both := set(self._shaping_set) & set(self.info_set):
            raise InputError(f"index {min(both)} is in both info_set and shaping_set")

        # A bit is flipped where the prior's odds are above its threshold.
        odds = _random_odds(seed, self.n) if shaping == "shared" else np.ones(self.n)
        is_shaped = np.isin(np.arange(self.n), self._shaping_set)
        thresholds = np.where(is_shaped, odds, np.inf)
        self._strict = flag("strict", strict)
        self._spare_bits = whole_number("spare_bits", spare_bits, 0, min(self.k, 8) * strict)
        if strict:
            thresholds[~is_shaped & (super()._frozen_bits() == 1)] = 0
            thresholds = thresholds.clip(1 / CERTAIN_ODDS, CERTAIN_ODDS)
            thresholds[list(self.info_set)] = GIVES_WAY
        self.thresholds = thresholds.astype(np.float32)

    @property
    def process(self) -> InputProcess:
        return self._process

    def encode(
        self,
        message: TensorLike,
        frozen: TensorLike | None = None,
        backend: str = "auto",
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """As `PolarCode.encode`. A 1 in `frozen` inverts a shaping bit.

        Every `backend` and device gives the same codewords.
        """
        one_of("backend", backend, STRICT_BACKENDS)
        x, is_lost = self._unwrapped(message, frozen, backend)
        if self.strict and current_mode().checks and is_readable(x) and is_lost.any():
            raise InputError(
                f"{int(is_lost.sum())} message(s) have no word that the input allows; design a "
                "code of a lower rate"
            )
        return self._wrapped(x, generator)

    def split(self, x: TensorLike) -> tuple[Tensor, Tensor]:
        bits = as_bits("x", x, self.n)
        message, frozen = super().split(bits)
        words = bits.reshape(-1, self.n)
        last = leaves(sweep_block(self.prior, words, words))
        thresholds = moved(torch.from_numpy(self.thresholds), words.device)
        flips = thresholds < self.prior.odds(last.embeddings)[:, 0].T
        flips = flips[:, placement_of(self, words.device).frozen_set]
        frozen.view(len(words), frozen.shape[-1])[:, : flips.shape[1]] ^= flips
        return self.message_in(message), frozen

    def message_in(self, bits: Tensor) -> Tensor:
        if not (count := self.spare_bits):
            return bits
        masks = _masks(count, self.k, bits.device)
        return bits[..., count:] ^ masks[labels_of(bits[..., :count], count)[..., 0], count:]

    def _unwrapped(
        self, message: TensorLike, frozen: TensorLike | None, backend: str, tries: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """The words, and for each whether it has lost a bit of its message."""
        bits = as_bits("message", array := as_tensor("message", message), self.k)
        batch, placement = bits.shape[:-1], placement_of(self, bits.device)
        bits, values = bits.reshape(batch.numel(), self.k), placement.frozen_rows(frozen, batch)

        def attempt(rows: slice | Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
            padded = pad(bits[rows], (self.spare_bits, 0)) ^ mask
            u = transform(reorder(self._word(padded, frozen_of(values, rows)).T, self.order))
            x = self._codewords(u, backend)
            sent = transform(reorder(x.T, self.order)) if self.strict else u
            return x, (sent != u)[placement.info_set].any(0)

        first, *others = _masks(self.spare_bits, self.k, bits.device)[:tries]
        x, is_lost = attempt(slice(None), first)
        for mask in others if is_readable(x) else ():
            if not len(rows := is_lost.nonzero()[:, 0]):
                break
            x[rows], is_lost[rows] = attempt(rows, mask)
        return x.reshape(*batch, self.n).to(array.dtype), is_lost

    def _codewords(self, u: Tensor, backend: str) -> Tensor:
        if backend == "auto" and is_compilable(u):
            from neuralpolar.backends.numba import decoder  # Numba loads slowly

            if decoder.fits(self.n, self.prior.width):
                return decoder.shaped_words(self.prior, self.thresholds, transposed(u))
        # The strict products hold about twice the temporaries of the quick ones.
        batches = Batches(frames_at_once(self.prior, 2 * self.n, u.device))
        words = batches.map(u.shape[1], lambda frames: self._shaped_words(u[:, frames]))
        return torch.cat([u.T[:0], *words])

    def _shaped_words(self, u: Tensor) -> Tensor:
        policy = Shaper(self.prior, u, self.thresholds.tolist())
        embeddings = root_embeddings(self.prior, u.T, self.n)
        return reorder(walk(self.prior, policy, whole_tree(self.n), embeddings).bits, self.order).T

    def _frozen_bits(self) -> np.ndarray:
        return super()._frozen_bits() * np.isinf(self.thresholds)

    def _identity(self) -> tuple[Hashable, ...]:
        shaping = self.shaping, self.shaping_set, self.strict, self.spare_bits
        return *super()._identity(), self.process, *shaping

    def __repr__(self) -> str:
        return (
            f"ShapedCode(n={self.n}, k={self.k}, process={self.process!r}, crc={self.crc}, "
            f"frozen_seed={self.frozen_seed}, shaping={self.shaping!r}"
            + f", strict=True, spare_bits={self.spare_bits}" * self.strict
            + (f", wrapping={self.wrapping!r})" if self.wrapping else ")")
        )


@lru_cache(maxsize=16)
@untraced
def _masks(spare_bits: int, k: int, device: torch.device) -> Tensor:
    """For each value of the spare bits: those, and then what is added to the message."""
    digest = bytes(k) + hashlib.shake_256(b"masks").digest((2**spare_bits - 1) * k)
    masks = torch.from_numpy(np.frombuffer(digest, np.uint8).reshape(2**spare_bits, k) >> 7)
    return torch.cat([label_bits(spare_bits, CPU), masks], 1).to(device, BIT)


def _random_odds(seed: int, n: int) -> np.ndarray:
    """t / (1 - t) for uniform t. The odds of a probability p are above it with probability p."""
    digest = hashlib.shake_256(seed.to_bytes(8, "big") + b"shaping").digest(4 * n)
    draws = np.frombuffer(digest, ">u4") + 0.5
    return draws / (2**32 - draws)


def unwrapped(
    code: ShapedCode, message: TensorLike, frozen: TensorLike | None = None, backend: str = "auto"
) -> Tensor:
    """Encode messages, but leave out the guard bands."""
    return code._unwrapped(message, frozen, backend)[0]


def lacks_word(code: ShapedCode, messages: Tensor, tries: int) -> Tensor:
    """For each message: whether the first `tries` of the encoder all fail."""
    return code._unwrapped(messages, None, "auto", tries)[1]
