"""Decoding slots of unknown gain, with the code's help in estimating it."""

from collections.abc import Callable

import torch
from torch import Tensor

from neuralpolar.codes.nr import NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.receivers.adaptive import Adaptive, Slots

_ROUNDS = 2
_Decoding = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def decode_slots(
    code: PolarCode, receiver: Adaptive, y: Tensor, frozen: Tensor, decode: _Decoding
) -> tuple[Tensor, Tensor, Tensor]:
    """The messages, whether they pass the CRC, and the observations that gave them.

    The best estimate is decoded in each rotation. A frame that no CRC vouches for is then tried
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
        self.observations = slots.observations(slots.estimates[0])
        self.messages, self.passed = decode(self.observations, frozen)
        self.scores = torch.full_like(self.passed, -torch.inf, dtype=torch.float32)

    def run(self) -> tuple[Tensor, Tensor, Tensor]:
        slots, rotations = self.slots, self.slots.receiver.rotations
        is_open = torch.ones_like(self.passed) if rotations > 1 else self._is_open()
        if slots.receiver.rounds and len(rows := is_open.nonzero()[:, 0]):
            self.scores[rows] = self._score(rows, self.messages[rows], self.passed[rows])
        for number, estimate in enumerate(slots.estimates):
            is_there = estimate.evidence.isfinite().view(len(is_open), -1).all(1).to(is_open.device)
            rows = (is_there & (self._is_open() if number else is_open)).nonzero()[:, 0]
            for rotation in range(not number, rotations if len(rows) else 0):
                part = slots[rows]
                self._try(rows, part.observations(part.estimates[number], rotation))
        rows = self._is_open().nonzero()[:, 0]
        for _ in range(_ROUNDS if slots.receiver.rounds else 0):
            if len(rows):
                part = slots[rows]
                estimate = part.given(self._words(rows, self.messages[rows]))[0]
                rows = self._try(rows, part.observations(estimate))
                rows = rows[self._is_open()[rows]]
        return self.messages, self.passed, self.observations

    def _is_open(self) -> Tensor:
        return ~self.passed if self.code.crc else torch.ones_like(self.passed)

    def _try(self, rows: Tensor, observations: Tensor) -> Tensor:
        """Return the frames for which these did better."""
        messages, passed = self.decode(observations, self._frozen(rows))
        scores = self._score(rows, messages, passed)
        better = rows[is_better := scores > self.scores[rows] + 1e-3]
        self.messages[better], self.passed[better] = messages[is_better], passed[is_better]
        self.scores[better], self.observations[better] = scores[is_better], observations[is_better]
        return better

    def _score(self, rows: Tensor, messages: Tensor, passed: Tensor) -> Tensor:
        """A word that fails is encoded with the CRC that it should have had, so all are codewords."""
        return self.slots[rows].given(self._words(rows, messages))[1] + 1e4 * passed

    def _frozen(self, rows: Tensor) -> Tensor:
        return self.frozen if len(self.frozen) == 1 else self.frozen[rows]

    def _words(self, rows: Tensor, messages: Tensor) -> Tensor:
        return self.code.encode(
            messages, None if isinstance(self.code, NRCode) else self._frozen(rows)
        )
