"""Soft output from a list: how sure its choice is, and a logit for each sent bit.

See "Near-Optimal Generalized Decoding of Polar-Like Codes" by Yuan, Duffy and Médard. The codewords
on the list have known weights. A dropped path stands for all the codewords below it, and each
frozen bit that was still to come is taken to halve its weight.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralpolar.backends.tensor.decoder import Listed
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import mother_length
from neuralpolar.codes.placement import Stage
from neuralpolar.codes.polar import PolarCode, matching_of, placement_of
from neuralpolar.decoding.equalising import equalise
from neuralpolar.decoding.walker import Walker
from neuralpolar.devices import CPU
from neuralpolar.tensors import BIT

# With fewer paths, near codewords are missed, and the confidence is several times too sure.
_FEWEST_PATHS = 8


@dataclass(frozen=True)
class Soft:
    """What `Decoder.soft` found.

    Attributes:
        message: ``[..., k]``.
        passed: ``[...]``: false where a frame is known to be wrong.
        confidence: ``[...]``: the probability that the message is right.
        logits: ``[..., length]``: log P(1) / P(0) of each sent bit, given y and the code.
    """

    message: Tensor
    passed: Tensor
    confidence: Tensor
    logits: Tensor


# As a `Stage`, with soft output.
SoftStage = Callable[[Tensor, Tensor], Soft]


@dataclass(frozen=True)
class Paths:
    """A decoder's whole list, with the likeliest path first.

    Attributes:
        messages: ``[..., paths, k]``.
        metrics: ``[..., paths]``: the log of the first path's probability over this one's.
        passed: ``[..., paths]``: whether it passes the CRC.
    """

    messages: Tensor
    metrics: Tensor
    passed: Tensor


def whole_list(walker: Walker, size: int, y: Tensor, frozen: Tensor) -> list[Tensor]:
    """The fields of `Paths`, for rows of outputs."""
    code, forks = walker.code, len(walker.code.info_set) + walker.code.chosen_bits
    shape = len(y), min(size, 2 ** min(forks, 62))
    messages = y.new_empty(*shape, code.k, dtype=BIT)
    metrics, passed = y.new_empty(shape, dtype=torch.float32), y.new_empty(shape, dtype=torch.bool)

    def keep(rows: Tensor, paths: Listed) -> None:
        costs, order = paths.costs.sort(dim=1, stable=True)
        messages[rows] = code.message_in(paths.messages).take_along_dim(order[..., None], 1)
        metrics[rows], passed[rows] = costs - costs[:, :1], ~paths.fails.gather(1, order)

    walker.lists(y, frozen, size, None, keep)
    return [messages, metrics, passed]


class SoftList:
    """A `SoftStage` that weighs the messages of `decide` against a list that forks at every bit."""

    def __init__(self, walker: Walker, decide: Stage, list_size: int) -> None:
        self.walker, self.code, self.decide = walker, walker.code, decide
        self.size = max(list_size, _FEWEST_PATHS)

    def __call__(self, y: Tensor, frozen: Tensor) -> Soft:
        code, wrapping = self.code, self.code.wrapping
        if wrapping and wrapping.has_noise:
            raise InputError("soft output cannot tell the noise bits of scheme=adrs; use drs")
        messages, passed, _ = self.decide(y, frozen)
        confidence = torch.empty(len(y), dtype=torch.float32, device=y.device)
        logits = equalise(self.walker.model, y, code.length)

        def weigh(rows: Tensor, paths: Listed) -> None:
            weights = paths.costs.neg().masked_fill(paths.fails, -torch.inf)
            total = weights.logsumexp(1).logaddexp(paths.rest)
            is_chosen = (code.message_in(paths.messages) == messages[rows, None]).all(2)
            shares = (weights - total[:, None]).exp().nan_to_num()
            confidence[rows] = (shares * is_chosen).sum(1)
            words = code.labelled(paths.words[..., placement_of(code, y.device).on_channel])
            if wrapping:
                words = wrapping.wrap(words.flatten(0, 1), None).unflatten(0, words.shape[:2])
            logits[rows] = bit_logits(words, weights, paths.rest, logits[rows])

        self.walker.lists(y, frozen, self.size, tuple(fork_shares(code)), weigh)
        return Soft(messages, passed, confidence, logits)


def fork_shares(code: PolarCode) -> list[float]:
    """For each free bit: the log of the share of a dropped path's weight that is on codewords."""
    free = np.sort(placement_of(code, CPU).info_set.numpy())
    later_free = np.arange(len(free))[::-1]
    if code.process:  # its paths weigh as one codeword does
        halvings = -later_free
    else:
        is_open = np.ones(code.mother_length, int)
        if (matching := matching_of(code)) and matching.is_shortened:
            is_open[matching.absent] = 0
        is_open[code.depth * (code.mother_length // mother_length(code.depth)) :] = 0
        halvings = (is_open.sum() - is_open.cumsum())[free] - later_free
    return (-math.log(2) * (halvings + len(code.info_set) - code.k)).tolist()


def bit_logits(words: Tensor, weights: Tensor, rest: Tensor, uncoded: Tensor) -> Tensor:
    """Mix the list's words with what y alone says of each bit, which stands for all other words.

    Args:
        words: ``[frames, paths, length]``.
        weights: ``[frames, paths]``, their logs.
        rest: ``[frames]``, the log weight of the others.
        uncoded: ``[frames, length]``, logits.
    """
    zero, one = (
        torch.logaddexp(
            torch.where(words == bit, weights[..., None], -torch.inf).logsumexp(1),
            rest[:, None] + logsigmoid(uncoded * (2 * bit - 1)),
        )
        for bit in (0, 1)
    )
    return torch.where(one == zero, 0, one - zero)
