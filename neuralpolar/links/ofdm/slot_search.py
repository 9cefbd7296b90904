"""Decoding slots of unknown gain, with the code's help in estimating it."""

import math
from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from neuralpolar.codes.nr import NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.links.ofdm.adaptive import Adaptive, Slots

_ROUNDS, _SURE = 2, 15.0
_Decoding = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def decode_slots(
    code: PolarCode, receiver: Adaptive, y: Tensor, frozen: Tensor, decode: _Decoding
) -> tuple[Tensor, Tensor, Tensor]:
    """The messages, whether they pass the CRC, and the observations that gave them.

    The best estimate is decoded in each rotation. A frame that is still in doubt is then tried
    with the other estimates, and with the one that its best codeword gives. The likeliest wins.
    """
    found = []
    for rows, slots in receiver.batches(y):
        search = _Search(code, slots, frozen if len(frozen) == 1 else frozen[rows], decode)
        found.append(search.run())
    if not found:
        return *decode(empty := receiver(y), frozen), empty
    messages, passed, observations = map(torch.cat, zip(*found, strict=True))
    return messages, passed, observations


class _Search:
    def __init__(self, code: PolarCode, slots: Slots, frozen: Tensor, decode: _Decoding) -> None:
        self.code, self.slots, self.frozen, self.decode = code, slots, frozen, decode
        self.observations = slots.observations(slots.estimate)
        self.messages, self.passed = decode(self.observations, frozen)
        self.scores = torch.full_like(self.passed, -torch.inf, dtype=torch.float32)

    def run(self) -> tuple[Tensor, Tensor, Tensor]:
        slots, rotations = self.slots, self.slots.receiver.rotations
        if not slots.receiver.rounds or (rotations == 1 and self.code.crc and self.passed.all()):
            return self.messages, self.passed, self.observations
        rows = torch.arange(len(self.passed), device=self.passed.device)
        self.scores = self._score(rows, self.messages, self.passed)
        for rotation in range(1, rotations):  # a wrong one may give a near codeword that passes
            self._try(rows, slots.observations(slots.estimate, rotation))
        if len(rows := self._open(rows)):
            part = slots[rows]
            for estimate, rotation in product(part.alternatives(), range(rotations)):
                self._try(rows, part.observations(estimate, rotation))
        for _ in range(_ROUNDS):
            if len(rows := self._open(rows)):
                part = slots[rows]
                estimate = part.given(self._words(rows, self.messages[rows]))[0]
                rows = self._try(rows, part.observations(estimate))
        return self.messages, self.passed, self.observations

    def _open(self, rows: Tensor) -> Tensor:
        """Those that fail the CRC, or fit no better than the best of all wrong words might."""
        return rows[~self.passed[rows] | (self.scores[rows] < self.code.k * math.log(2) + _SURE)]

    def _try(self, rows: Tensor, observations: Tensor) -> Tensor:
        """Return the frames for which these did better."""
        messages, passed = self.decode(observations, self._frozen(rows))
        scores = self._score(rows, messages, passed)
        better = rows[is_better := scores > self.scores[rows] + 1e-3]
        self.messages[better], self.passed[better] = messages[is_better], passed[is_better]
        self.scores[better], self.observations[better] = scores[is_better], observations[is_better]
        return better

    def _score(self, rows: Tensor, messages: Tensor, passed: Tensor) -> Tensor:
        """A message that fails gets the CRC that it should have had, and loses only a tie."""
        return self.slots[rows].given(self._words(rows, messages))[1] + passed

    def _frozen(self, rows: Tensor) -> Tensor:
        return self.frozen if len(self.frozen) == 1 else self.frozen[rows]

    def _words(self, rows: Tensor, messages: Tensor) -> Tensor:
        return self.code.encode(
            messages, None if isinstance(self.code, NRCode) else self._frozen(rows)
        )
