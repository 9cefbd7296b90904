"""The draft of a multilevel code: its shaping bits, and the bit channels of each level."""

from bisect import bisect_left
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Samples, Source
from neuralpolar.checks import InputError
from neuralpolar.decoding.multilevel_code import MultilevelCode
from neuralpolar.design.bit_channels import BitChannels, measure_bit_channels
from neuralpolar.design.draft import INTERLEAVER, Design, Draft
from neuralpolar.design.request import LONGEST_LIST
from neuralpolar.devices import moved
from neuralpolar.evaluation.replay import sender_for
from neuralpolar.models.base import Model, checked_outputs
from neuralpolar.models.levels import Levels
from neuralpolar.models.llr import LLR
from neuralpolar.seeds import random_bits

# The bits of a design, those of a genie for each level, and those that tell a word's cost.
_BITS, _BITS_FOR_A_LEVEL, _BITS_FOR_A_COST = 2**25, 2**23, 2**18


class _Drawn(Source):
    """The source of a function from a number of frames to their inputs and outputs."""

    def __init__(self, pairs: Callable[[int], tuple[Tensor, Tensor]]) -> None:
        self.pairs = pairs

    def layout(self, generator: torch.Generator) -> Layout:
        return Layout()

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        return Samples(*self.pairs(frames))


@dataclass(frozen=True)
class LevelDraft(Draft):
    """If the `levels` have costs, their law is what the shaping bits aim at."""

    levels: Levels

    @cached_property
    def frames(self) -> int:
        return self.request.frames or min(max(_BITS // self.request.n, 256), 100_000)

    @cached_property
    def unused(self) -> np.ndarray:
        return np.union1d(self.absent, self.shaper.shaping_set).astype(int)

    @cached_property
    def absent(self) -> np.ndarray:
        blank = self._code([], self.levels)
        return np.setdiff1d(np.arange(blank.mother_length), blank.usable)

    @cached_property
    def shaper(self) -> MultilevelCode:
        """The code with enough shaping bits for the law, and a message in all other bits."""
        levels, blank, device = self.levels, self._code([], self.levels), self.generator.device
        if not any(levels.costs):
            return blank
        law, count = torch.tensor(levels.law, dtype=torch.float32), blank.n // blank.depth
        prior = levels.logits(torch.ones(1, 1, len(levels.labels), device=device))[:, :1]

        def unheard(frames: int) -> tuple[Tensor, Tensor]:
            draws = moved(law, device).multinomial(frames * count, True, generator=self.generator)
            return draws.view(frames, count), prior.expand(frames, count, -1)

        ranked = self._measure_levels(blank, unheard).without(self.absent).best_first()
        ranked = ranked[~np.isin(ranked, self.absent)]

        def shaped(size: int) -> MultilevelCode:
            return self._code(ranked[size:], levels, shaping_set=ranked[:size])

        @cache
        def excess(size: int) -> float:
            return (self._shares(shaped(size)) - levels.law) @ levels.costs

        size = bisect_left(range(1, blank.n), 0.0, key=lambda size: -excess(size)) + 1
        return shaped(min(size, max(size - 1, 1), key=lambda size: abs(excess(size))))

    @cached_property
    def samples(self) -> tuple[Model, Source]:
        """Shaped words under random frozen values, as any information set would give them."""
        if not (code := self.shaper).is_shaped:
            return self.model, self.source
        model, sender = sender_for(code, self.model, self.source, self.generator)
        return model, _Drawn(lambda k: (x := self._words(code, k), sender.send(x, self.generator)))

    @cached_property
    def bit_channels(self) -> BitChannels:
        return self._all_bit_channels.without(self.unused)

    @cached_property
    def _all_bit_channels(self) -> BitChannels:
        code, (model, source) = self.shaper, self.samples

        def heard(frames: int) -> tuple[Tensor, Tensor]:
            drawn = source.draw(frames, code.n, self.generator)
            y = checked_outputs(model, drawn.y, code.n)[0]
            return code.places(drawn.x), code.demapper(model).tables(y)[:, : code.n // code.depth]

        return self._measure_levels(code, heard)

    def predicted(self, fer: float | None = None) -> tuple[int, float]:
        """A wrong shaping bit spoils the frame too."""
        size, fer = super().predicted(fer)
        shaping = np.array(self.shaper.shaping_set, int)
        lost = 1.0 if size > self.usable else self._all_bit_channels.frame_error_rates(shaping)[-1]
        return min(size, self.usable + 1), fer + lost * (1 - fer)

    def code(self, info_set: Collection[int], **options: Any) -> MultilevelCode:
        options = {"crc": self.request.crc, "shaping_set": self.shaper.shaping_set} | options
        options.pop("systematic", None)
        return self._code(info_set, self.levels, **options)

    def finished(self) -> Design:
        if (self.request.k or 0) + self.request.check_bits > self.usable:
            raise InputError(
                f"at mean_power={self.levels.mean_power:.3g}, shaping leaves {self.usable} bits "
                "for the message and its CRC; take fewer, or more power"
            )
        design = super().finished()
        if not (self.request.mean_power and (code := self.code(design.code.info_set)).is_shaped):
            return design
        levels = replace(self.levels, mean_power=round(self._shares(code) @ self.levels.powers, 4))
        form = {"crc": code.crc, "shaping_set": code.shaping_set}
        return replace(design, code=self._code(code.info_set, levels, **form))

    def _code(self, info_set: Collection[int], levels: Levels, **options: Any) -> MultilevelCode:
        request = self.request
        form: Any = {"matching": request.matching, "frozen_seed": self.generator.initial_seed()}
        form["convolution"] = None if request.convolution == "0o1" else request.convolution
        form["interleaver"] = INTERLEAVER if request.interleaver else None
        form["shaping_paths"] = min(max(request.list_size, 8), LONGEST_LIST)
        return MultilevelCode(request.n, info_set, levels, **form | options)

    def _words(self, code: MultilevelCode, frames: int) -> Tensor:
        return code.encode(random_bits((frames, code.k), self.generator, self.generator.device))

    def _shares(self, code: MultilevelCode) -> np.ndarray:
        """How often its words have each place."""
        places = code.places(self._words(code, 1 + _BITS_FOR_A_COST // code.n)).cpu().flatten()
        return places.bincount(minlength=2**code.depth).numpy() / len(places)

    def _measure_levels(
        self, code: MultilevelCode, draw: Callable[[int], tuple[Tensor, Tensor]]
    ) -> BitChannels:
        """`draw` gives places and their tables. Each level is a channel, given the lower ones."""
        frames = self.request.frames or min(max(_BITS_FOR_A_LEVEL // code.n, 256), 100_000)

        def measured(level: int) -> BitChannels:
            def pairs(count: int) -> tuple[Tensor, Tensor]:
                places, tables = draw(count)
                logits = tables.gather(2, 2**level + places[..., None] % 2**level)
                return (places >> level & 1).char(), logits[..., 0]

            form = code.n // code.depth, code.order, frames, self.generator, self.advance
            return measure_bit_channels(LLR(), _Drawn(pairs), *form, None, code.level_matching)

        parts = [(part.log_error, part.information) for part in map(measured, range(code.depth))]
        spare = code.mother_length - code.depth * code.level_matching.size
        log_error, information = np.pad(np.hstack(parts), ((0, 0), (0, spare)))
        return BitChannels(log_error, information, frames)
