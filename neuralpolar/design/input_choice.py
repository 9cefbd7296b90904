"""Choosing the input with which a code of a given size has the fewest errors.

The input with the highest information rate rarely is that one. A short shaped code has too few bits
that are both reliable given y and unpredictable without it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import torch

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Simulation, Source
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.design.designer import design
from neuralpolar.design.draft import Design
from neuralpolar.design.request import Request
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.models.base import Model
from neuralpolar.models.exact import JointTrellis
from neuralpolar.models.llr import LLR
from neuralpolar.models.trellis import TrellisModel

_SMOOTHINGS = (0.0, 0.1, 0.3, 0.6)
_RARE_STEP = 0.03
_RARE_WORD = 0.02
_FORBIDDEN = ("11", "00", "010 101", "000 111", "010", "101", "000", "111")
# The bits that rate an input, design for it, and try that design.
_BITS_TO_RATE, _BITS_TO_DESIGN, _BITS_TO_TRY = 2**16, 2**20, 2**22
_ERRORS = 200
_FINALISTS = 3
# The final model is trained afterwards, so an input must beat the uniform one by a margin.
_MARGIN = 0.8


def candidates(richest: InputProcess) -> Iterator[InputProcess]:
    """Chains between `richest` and the uniform input, constrained chains, and periodic ones."""
    table = np.array(richest.table)
    for share in _SMOOTHINGS:
        yield InputProcess(table + share * (1 / table[0].size - table))
    kept = table * (table > _RARE_STEP)
    if richest.states > 1:
        yield InputProcess(kept / kept.sum((1, 2), keepdims=True))
    yield from (without(patterns.split()) for patterns in _FORBIDDEN)
    for words in (*combinations(range(4), 2), *combinations(range(4), 3)):
        is_used = np.isin(np.arange(4), words)
        yield of_pairs(is_used)
        if len(words) == 2:
            yield of_pairs(is_used + _RARE_WORD)


def without(patterns: Sequence[str]) -> InputProcess:
    """The chain of most entropy that avoids these patterns, which have one length."""
    states = ["".join(bits) for bits in product("01", repeat=len(patterns[0]) - 1)]
    allowed = np.zeros((len(states), 2, len(states)))
    for (number, state), bit in product(enumerate(states), "01"):
        allowed[number, int(bit), states.index(state[1:] + bit)] = state + bit not in patterns
    weighted = allowed * np.linalg.matrix_power(allowed.sum(1) / 2, 256).sum(1)
    return InputProcess(weighted / weighted.sum((1, 2), keepdims=True))


def of_pairs(weights: np.ndarray) -> InputProcess:
    """Independent pairs of bits, with these weights on 00, 01, 10 and 11."""
    pairs, table = weights.reshape(2, 2) / weights.sum(), np.zeros((3, 2, 3))
    for bit, row in enumerate(pairs):
        table[0, bit, 1 + bit] = row.sum()
        table[1 + bit, :, 0] = row / row.sum() if row.any() else 0.5
    return InputProcess(table, start=0)


@dataclass(frozen=True)
class _Entry:
    model: Model
    source: Simulation
    design: Design

    @property
    def bound(self) -> float:
        """A tie-break where no error shows: the information bits' errors and their bias."""
        design, bits = self.design, list(self.design.code.info_set)
        bias = design.prior.information[bits].clip(0).sum() if design.prior else 0
        return float(np.exp(design.bit_channels.log_error[bits]).sum() + bias)


def best_input(
    model: TrellisModel | LLR,
    source: Source,
    inputs: Sequence[InputProcess],
    request: Request,
    generator: torch.Generator,
    advance: Callable[[int, int], None],
) -> InputProcess | None:
    """The one of `inputs` whose code does clearly better than a uniform one's, or else None.

    Args:
        model: One for uniform input. It tells the likelihood of every word, so it serves them all.
    """
    n, rate, channel = request.n, request.rate or 0, source.channel
    assert channel
    request = replace(request, frames=max(64, _BITS_TO_DESIGN // max(n, 128)))

    def entered(shaped: Model) -> _Entry:
        source = Simulation(channel, shaped.process)
        return _Entry(shaped, source, design(shaped, source, request, generator))

    def carries(shaped: Model) -> bool:
        source = Simulation(channel, shaped.process)
        estimate = information_rate(shaped, source, 256, _BITS_TO_RATE // 256, generator)
        return estimate.information_rate + 3 * estimate.information_rate_se > 0.98 * rate

    def tried(entry: _Entry) -> ErrorCount:
        decoder, frames = Decoder(entry.design.code, entry.model), max(256, _BITS_TO_TRY // n)
        return count_errors(decoder, entry.source, generator, frames, _ERRORS, True)

    entries = []
    for done, process in enumerate(inputs):
        advance(done, len(inputs))
        if carries(joint := JointTrellis(model, process)):
            entries.append(entered(joint))
    entries.sort(key=lambda entry: (entry.design.predicted_fer, entry.bound))
    finals = [(tried(entry), entry) for entry in entries[:_FINALISTS]]
    if not finals:
        return None
    count, best = min(finals, key=lambda final: (final[0].fer, final[1].bound))
    is_better = count.fer_interval[1] < _MARGIN * tried(entered(model)).fer_interval[0]
    return best.model.process if is_better else None
