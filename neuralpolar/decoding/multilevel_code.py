"""Codes for PAM and QAM with a polar code on each level, which may be shaped.

See "Polar-Coded Modulation" by Seidl, Schenk, Stierstorfer and Huber, and "Shaped Polar Codes for
Higher Order Modulation" by İşcan, Böhnke and Xu. u holds the levels end to end, filled up to a
power of two with unused ones. So one list, one CRC and one convolution span them all.
"""

from collections.abc import Hashable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.choice import STRICT_BACKENDS
from neuralpolar.checks import MAX_LENGTH, InputError, one_of, whole_number
from neuralpolar.codes.crc import CRC
from neuralpolar.codes.matching import Matching, checked_length, matching_for, mother_length
from neuralpolar.codes.placement import Stage
from neuralpolar.codes.polar import PolarCode, ReadOnly, placement_of
from neuralpolar.codes.transform import bit_reversal, transform
from neuralpolar.decoding.walker import Walker
from neuralpolar.devices import CPU, moved
from neuralpolar.equalisers.receiver import label_bits, labels_of
from neuralpolar.models.base import Model
from neuralpolar.models.levels import Demapper, Levels, Tables
from neuralpolar.tensors import BIT, IndexSet, TensorLike, as_bits, as_tensor, checked_indices

# Float32 adds whole numbers exactly up to here, in any order.
_EXACT_SUMS = 2**24


class MultilevelCode(PolarCode):
    """A code whose word is the labels of `n` / bits per symbol points. `design_code` makes them.

    The encoder of a shaped one runs a list decoder, to find the shaping bits that give the word of
    least power. It adds only whole numbers, so every machine and back end finds the same ones. The
    receiver decodes them like message bits, and drops them.

    Args:
        n: The bits that are sent.
        info_set: As for `PolarCode`, like `crc`, `frozen_seed` and `convolution`.
        levels: The constellation's labels and law.
        shaping_set: The indices of the shaping bits.
        shaping_paths: The size of the encoder's list.
        matching: As for `PolarCode`, but for each level, like `interleaver`.

    Attributes:
        mean_power (float): That of its words, as a share of the uniform constellation's.
    """

    shaping_set = ReadOnly[tuple[int, ...]]()
    shaping_paths = ReadOnly[int]()
    levels = ReadOnly[Levels]()

    def __init__(
        self,
        n: int,
        info_set: IndexSet,
        levels: Levels,
        *,
        shaping_set: IndexSet = (),
        shaping_paths: int = 8,
        crc: CRC | str | int | None = None,
        frozen_seed: int | None = 0,
        matching: str | None = None,
        convolution: int | str | None = None,
        interleaver: int | None = None,
    ) -> None:
        self._levels, self.depth = levels, levels.depth
        form: Any = {"matching": matching, "convolution": convolution, "interleaver": interleaver}
        super().__init__(n, info_set, crc=crc, frozen_seed=frozen_seed, **form)
        self._shaping_set = checked_indices("shaping_set", shaping_set, self.mother_length)
        self._shaping_paths = whole_number("shaping_paths", shaping_paths, 1, 256)
        self.chosen_bits = len(self._shaping_set)
        if taken := set(self._shaping_set) & {*self.info_set, *self._unused.tolist()}:
            raise InputError(f"shaping_set holds {min(taken)}, which is in info_set or is unused")
        if self.n // self.depth * max(levels.costs) > _EXACT_SUMS:
            most = _EXACT_SUMS // max(levels.costs) * self.depth
            raise InputError(f"a shaped code for this constellation has at most {most} bits")

    def _cut(self, n: int, matching: str | None) -> tuple[int, str | None, Matching | None]:
        if (n := whole_number("n", n, 1, MAX_LENGTH)) % (width := self._levels.width):
            below = n - n % width
            raise InputError(f"n={n} ends within a symbol; use {below + width} or {below or width}")
        count, kind = checked_length("the symbols on an axis", n // self.depth, matching)
        level = matching_for(count, kind, self.order, self.interleaver)
        self.level_matching = level = level or Matching(count, self.order, np.arange(count), True)
        size = level.size * mother_length(self.depth)
        carriers = level.carriers[:, None] + level.size * np.arange(self.depth)
        places = bit_reversal(size, CPU).numpy()[carriers.ravel()]
        return n, kind, Matching(size, self.order, places, level.is_shortened)

    @property
    def mean_power(self) -> float:
        return self.levels.mean_power

    @property
    def usable(self) -> np.ndarray:
        """The indices of u that belong to a level, and that its matching keeps."""
        return np.setdiff1d(np.arange(self.mother_length), self._unused)

    def encode(
        self,
        message: TensorLike,
        frozen: TensorLike | None = None,
        backend: str = "auto",
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """As `PolarCode.encode`. Every `backend` and device gives the same codewords."""
        one_of("backend", backend, STRICT_BACKENDS)
        bits = as_bits("message", array := as_tensor("message", message), self.k)
        if self.shaping_set:
            rows, batch = bits.reshape(bits.shape[:-1].numel(), self.k), bits.shape[:-1]
            values = placement_of(self, bits.device).frozen_rows(frozen, batch)
            shaping = self._shaping_bits(rows, values.expand(len(rows), -1), backend)
            bits = torch.cat([shaping.view(*batch, self.chosen_bits), bits], -1)
        return self.labelled(self._word(bits, frozen)).to(array.dtype)

    def _shaping_bits(self, messages: Tensor, frozen: Tensor, backend: str) -> Tensor:
        """Decode the costs, in a code whose only free bits are the shaping bits."""
        frozen_set = placement_of(self, CPU).frozen_set.numpy()
        values, mask = frozen.tensor_split([len(frozen_set)], 1)
        check = self.crc.checksum(messages) ^ mask if self.crc else mask
        order = torch.from_numpy(np.argsort([*self.info_set, *frozen_set]))
        fixed = torch.cat([messages, check, values], 1)[:, moved(order, messages.device)]
        y = moved(shaping_costs(self), messages.device).expand(len(messages), -1, -1)
        return _search(self.shaper, self.shaping_paths, backend)(y, fixed).message

    @cached_property
    def shaper(self) -> "MultilevelCode":
        """The code whose message is this one's shaping bits."""
        form: Any = {"matching": self.matching, "interleaver": self.interleaver}
        form["convolution"] = self.convolution and oct(self.convolution)
        return MultilevelCode(self.n, self.shaping_set, self.levels, **form)

    def split(self, x: TensorLike) -> tuple[Tensor, Tensor]:
        """As `PolarCode.split`. A shaped encoder gives x back only if it would choose that word."""
        bits, frozen = super().split(self._looked_up(as_bits("x", x, self.n), self._words))
        return self.message_in(bits), frozen

    def message_in(self, bits: Tensor) -> Tensor:
        return bits[..., self.chosen_bits :].contiguous()

    def labelled(self, word: Tensor) -> Tensor:
        return self._looked_up(word, self._words.argsort())

    def label_law(self, width: int) -> np.ndarray | None:
        is_whole = self.is_shaped and not width % self.levels.width
        return self.levels.law[self.levels.places(width)].prod(1) if is_whole else None

    def places(self, x: Tensor) -> Tensor:
        """``[..., axes]``: the place of each point of the words x."""
        table = moved(torch.from_numpy(self.levels.places(self.levels.width)), x.device)
        return table[labels_of(x, self.levels.width)].flatten(-2)

    def demapper(self, model: Model) -> Demapper:
        return Demapper(model, self.levels, self.level_matching)

    @cached_property
    def _words(self) -> Tensor:
        """For each label, its bits in the polar word: its levels, after the top of the tree."""
        places = torch.from_numpy(self.levels.places(self.levels.width))
        bits = places >> torch.arange(mother_length(self.depth), device=CPU)[:, None, None] & 1
        words = transform(bits)[: self.depth].permute(1, 2, 0).flatten(1)
        return labels_of(words, self.levels.width)[:, 0]

    def _looked_up(self, bits: Tensor, table: Tensor) -> Tensor:
        rows = moved(label_bits(self.levels.width, CPU)[table].to(BIT), bits.device)
        return rows[labels_of(bits, self.levels.width)].flatten(-2)

    def _payload(self) -> tuple[int, ...]:
        return *self.shaping_set, *self.info_set

    def _identity(self) -> tuple[Hashable, ...]:
        return *super()._identity(), self.levels, self.shaping_set, self.shaping_paths

    def __repr__(self) -> str:
        shaping = f", {self.chosen_bits} shaping bits, mean_power={self.mean_power:g}"
        shaping = f", {self.depth} levels" + shaping * self.is_shaped
        return super().__repr__().replace("Polar", "Multilevel")[:-1] + shaping + ")"


def shaping_costs(code: MultilevelCode) -> Tensor:
    """The outputs, for one frame, that the `shaping_walker` decodes."""
    table = torch.from_numpy(np.tile(code.levels.cost_logits, code.levels.axes)).float()
    return table.expand(1, code.n // code.levels.width, -1)


def shaping_walker(shaper: MultilevelCode, backend: str) -> Walker:
    return Walker(shaper, Tables(shaper.levels, "minsum"), backend, None, set())


@lru_cache(maxsize=4)
def _search(shaper: MultilevelCode, paths: int, backend: str) -> Stage:
    return shaping_walker(shaper, backend).stage(paths)
