"""The information set for a list decoder, from the errors that this decoder makes.

The design starts with too many bits, and freezes those at which frames first go wrong. That charges
a bit both with its light codewords and with overflowing the list. A code with one more frozen bit
fails on hardly any new frames, so only those that have failed are decoded again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.sources import Source
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import frames_in_a_draw
from neuralpolar.evaluation.sampling import joined
from neuralpolar.modes import in_mode

# Any long polynomial with about as many ones as zeros spreads each bit over the frozen ones.
CONVOLUTION = 0o26724516355
_FAILURES, _PASSES = 800, 3
# Beside those that are frozen in a round, so many more are tried.
_RUNNERS_UP = 4
_FIRST_DRAW = 64


@dataclass(frozen=True)
class Failures:
    """Frames that a code has decoded wrongly, and the first wrong bit of u in each.

    Unless the code is multilevel, `x` lacks the convolution, which is slow to undo.
    """

    x: Tensor
    y: Tensor
    blamed: Tensor

    def __add__(self, other: "Failures") -> "Failures":
        y, blamed = joined([self.y, other.y]), torch.cat([self.blamed, other.blamed])
        return Failures(torch.cat([self.x, other.x]), y, blamed)

    def __len__(self) -> int:
        return len(self.x)


@in_mode(checks=False)
def failures(decoder: Decoder, x: Tensor, y: Tensor) -> Failures:
    """Those among fresh samples."""
    code, plain = decoder.code, _unconvolved(decoder.code)
    message, frozen = code.split(x)
    rows, blamed = _first_errors(decoder, y, message, frozen)
    words = x[rows] if plain is code else plain.encode(message[rows], frozen[rows])
    return Failures(words, y[rows], blamed)


@in_mode(checks=False)
def repeated_failures(decoder: Decoder, x: Tensor, y: Tensor) -> Failures:
    """Those among the frames of earlier `Failures`."""
    rows, blamed = _first_errors(decoder, y, *_unconvolved(decoder.code).split(x))
    return Failures(x[rows], y[rows], blamed)


def _unconvolved(code: PolarCode) -> PolarCode:
    if not code.convolution or code.depth > 1:
        return code
    return PolarCode(code.n, code.info_set, code.order, code.crc, matching=code.matching)


def _first_errors(
    decoder: Decoder, y: Tensor, message: Tensor, frozen: Tensor
) -> tuple[Tensor, Tensor]:
    """Which frames are decoded wrongly, and the first wrong bit of u in each of those."""
    is_wrong = decoder(y, frozen) != message
    rows, places = is_wrong.any(1), message.new_tensor(decoder.code.info_set, dtype=torch.long)
    return rows, places[is_wrong[rows].byte().argmax(1)]


@dataclass(frozen=True)
class Pruning:
    """The search for one decoder and one source.

    Attributes:
        decoder_for: Gives the decoder for an information set.
        frames: The most that one pass may draw.
        advance: Takes the work that is done, and its total.
    """

    decoder_for: Callable[[Sequence[int]], Decoder]
    source: Source
    generator: torch.Generator
    frames: int
    advance: Callable[[float, float], None]

    @torch.no_grad()
    def ranking(self, start: list[int], size: int, enough: float = 0) -> list[int]:
        """Order the `start`, whose best bits for SC come first, so that each head is a good code.

        It freezes bits down to `size`, or until the FER is low `enough`. A bit that was frozen
        early was judged among bad company, so further passes let half of those in again.
        """
        ranked = start
        for number in range(1 if enough else _PASSES):
            again = {*ranked[:size], *ranked[size:][number % 2 :: 2]} if number else {*start}
            chosen, is_sure = self._pass([i for i in start if i in again], size, enough, number)
            ranked = chosen + [index for index in ranked if index not in again]
            if not is_sure:
                break
        return ranked

    def _pass(
        self, kept: list[int], size: int, enough: float, number: int
    ) -> tuple[list[int], bool]:
        """The bits in their new order, and whether there were enough failures to tell."""
        dropped, drawn, n = list[int](), _FIRST_DRAW, (decoder := self.decoder_for(kept)).code.n
        places = {index: place for place, index in enumerate(kept)}
        samples = self.source.draw(drawn, n, self.generator)
        failed, is_sure = failures(decoder, samples.x, samples.y), False
        while len(kept) > size:
            while len(failed) < _FAILURES and drawn < self.frames:
                count = (_FAILURES - len(failed)) * drawn // (len(failed) + 1)
                count = min(max(count, _FIRST_DRAW), 4 * frames_in_a_draw(n), self.frames - drawn)
                samples, drawn = self.source.draw(count, n, self.generator), drawn + count
                failed += failures(decoder, samples.x, samples.y)
                self.advance(number + drawn / self.frames, _PASSES)
            is_sure = 2 * len(failed) >= _FAILURES
            blame = np.bincount(failed.blamed.cpu(), minlength=decoder.code.mother_length)
            kept.sort(key=lambda index: (blame[index], places[index]))
            if len(failed) < enough * drawn:
                break
            step = max(1, min((len(kept) - size) // 8, n // 256 if enough else n))
            suspects = kept[-step - _RUNNERS_UP :]
            suspects.sort(key=lambda index: self._mended(kept, index, failed))
            dropped = suspects[-step:] + dropped
            kept = [index for index in kept if index not in suspects[-step:]]
            failed = repeated_failures(decoder := self.decoder_for(kept), failed.x, failed.y)
        return kept + dropped, is_sure

    def _mended(self, kept: list[int], index: int, failed: Failures) -> int:
        """The frames that freezing a bit puts right. Others only go wrong at a later one."""
        if not (rows := failed.blamed == index).any():
            return 0
        decoder = self.decoder_for([other for other in kept if other != index])
        return int(rows.sum()) - len(repeated_failures(decoder, failed.x[rows], failed.y[rows]))
