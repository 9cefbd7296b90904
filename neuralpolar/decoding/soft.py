"""Soft output from a list: how sure its choice is, and a logit for each sent bit.

See "Near-Optimal Generalized Decoding of Polar-Like Codes" by Yuan, Duffy and Médard. The codewords
on the list have known weights. A dropped path stands for all the codewords below it, and each
frozen bit that was still to come is taken to halve its weight.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralpolar.codes.polar import PolarCode, matching_of
from neuralpolar.decoding.shaped_code import ShapedCode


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


def fork_shares(code: PolarCode) -> list[float]:
    """For each free bit: the log of the share of a dropped path's weight that is on codewords."""
    later_free = np.arange(len(code.info_set))[::-1]
    if isinstance(code, ShapedCode):  # its paths weigh as one codeword does
        halvings = -later_free
    else:
        is_open = np.ones(code.mother_length, int)
        if (matching := matching_of(code)) and matching.is_shortened:
            is_open[matching.absent] = 0
        halvings = (is_open.sum() - is_open.cumsum())[list(code.info_set)] - later_free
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
