"""The classical model: an embedding is one logit."""

import math
from collections.abc import Iterator
from functools import cache
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import softplus, softshrink

from neuralpolar.backends.kernels import MOST_STEPS, STEPS_IN_A_LOGIT
from neuralpolar.backends.program.program import SpecialNode
from neuralpolar.channels.base import Channel, LinearLogits, with_precision
from neuralpolar.channels.inputs import InputProcess, input_states
from neuralpolar.channels.layout import check_memoryless, layout_of
from neuralpolar.checks import InputError, one_of, whole_number
from neuralpolar.codes.splitting import Splitting
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.devices import precision
from neuralpolar.models import base
from neuralpolar.models.base import Model, Part
from neuralpolar.models.nodes import LogitNodes, steps_as_logits
from neuralpolar.modes import is_traced
from neuralpolar.tensors import from_anywhere

CHECK_NODES = ("exact", "minsum", "minsum8")

# Stands in for infinity, so that contradictory certainties cancel instead of giving NaN. A sum of
# 2^40 of them is still finite.
CERTAIN = 1e20
SUREST_ROUNDED = MOST_STEPS / STEPS_IN_A_LOGIT
# A check node keeps a magnitude above this unless an input is smaller, so that a sign survives
# any number of them.
FAINTEST = 1e-18


class LLR(Model):
    """Successive cancellation on logits, log P(1) / P(0).

    Args:
        check_node: "exact" (box-plus), "minsum", or "minsum8", which is min-sum in 8-bit integers:
            it rounds logits to eighths, saturates at 127 of those, and takes int8 as a count of
            them. Min-sum also uses the max-log path metric.
        channel: Turns outputs into logits. Without it, y must hold the logits themselves.
        process: Independent input bits with a bias, whose logit is added to the channel's.
        positive_means: The bit that a positive y favours. 0 takes LLRs, log P(0) / P(1), as AFF3CT
            and most textbooks write them.
    """

    has_memory, is_classical = False, True
    is_rounded, states = False, 1

    def __init__(
        self,
        check_node: str = "exact",
        channel: Channel | None = None,
        process: InputProcess | None = None,
        *,
        positive_means: int = 1,
    ) -> None:
        super().__init__()
        if input_states(process) > 1:
            raise InputError("a model of single logits needs independent input bits, not a chain")
        self.positive_means = whole_number("positive_means", positive_means, 0, 1)
        if channel is not None and not positive_means:
            raise InputError("positive_means=0 is for LLRs, not for a channel's outputs")
        self.process = process
        self.exact = one_of("check_node", check_node, CHECK_NODES) == "exact"
        self.is_rounded = check_node == "minsum8"
        self.channel, self.layout = channel, layout_of(channel)
        self.alphabet_size = None if channel is None else channel.alphabet_size

    @property
    def rule(self) -> str:
        """The constructor's `check_node`."""
        return "exact" if self.exact else "minsum8" if self.is_rounded else "minsum"

    @property
    def surest(self) -> float:
        return SUREST_ROUNDED if self.is_rounded else CERTAIN

    @from_anywhere
    def logits(self, y: Tensor, wide: bool = False) -> Tensor:
        """The posterior logit of each input bit, which may be infinite."""
        logits = self.channel_logits(y, wide)
        if self.process is None:
            return logits
        (zero,), (one,) = self.process.table[0]
        return logits + math.log(one / zero)

    def channel_logits(self, y: Tensor, wide: bool) -> Tensor:
        if self.is_rounded and self.channel is None and y.dtype == torch.int8:
            y = steps_as_logits(y)
        y = with_precision(y, precision(wide, y))
        if self.channel is None:
            return y if self.positive_means else -y
        return self.channel.logits(y)

    @from_anywhere
    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return self.limited(self.logits(y, wide))

    def limited(self, logits: Tensor) -> Tensor:
        """Logits within the range of this arithmetic, and rounded if it has 8 bits."""
        logits = logits.clamp(-self.surest, self.surest)
        if not self.is_rounded:
            return logits
        rounded = (logits.detach() * STEPS_IN_A_LOGIT).round_().div_(STEPS_IN_A_LOGIT)
        return rounded + (logits - logits.detach()) if logits.requires_grad else rounded

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        if self.exact and torch.is_grad_enabled() and (left.requires_grad or right.requires_grad):
            # The accurate form below works in place. This one has the same gradient.
            plain = torch.logaddexp(left, right) - softplus(left + right)
            return self.check_node(left.detach(), right.detach()) + (plain - plain.detach())
        # Two likely ones make a likely zero, so min-sum is the lesser of these.
        most, minus_least = torch.maximum(left, right), torch.minimum(left, right).neg_()
        min_sum = torch.minimum(most, minus_least)
        if not self.exact:
            return min_sum
        high = most.clamp_(min=minus_least)
        magnitude = _box_plus(torch.abs(min_sum, out=minus_least), high)
        return min_sum.clamp_(torch.neg(magnitude, out=high), magnitude)

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        total = torch.addcmul(right, left, torch.rsub(bit, 1, alpha=2).to(left.dtype))
        return total.clamp(-self.surest, self.surest) if self.is_rounded else total

    def soft_decision(self, embedding: Tensor) -> Tensor:
        return embedding

    def cost(self, against: Tensor) -> Tensor:
        return super().cost(against) if self.exact else against.relu()

    def shortcuts(self, list_size: int) -> frozenset[SpecialNode]:
        if self.exact and list_size == 1:
            # The best word of a parity node is what min-sum SC finds, but not always exact SC.
            return frozenset({SpecialNode.FREE, SpecialNode.REPETITION})
        # A repetition node's sum would not fit in 8 bits.
        return frozenset(SpecialNode) - ({SpecialNode.REPETITION} if self.is_rounded else set())

    def node_spec(self) -> LogitNodes | None:
        if not base.behaves_as(self, LLR, base.NODE_FUNCTIONS):
            return None
        if not base.behaves_as(self, LLR, ["embed"]):
            return None if self.is_rounded else LogitNodes(self.embed, rule=self.rule)
        if self.process is None and base.behaves_as(self, LLR, ("logits", "channel_logits")):
            if (channel := self.channel) is None:
                inputs = steps_as_logits if self.is_rounded else Tensor.float
                return LogitNodes(inputs, 2.0 * self.positive_means - 1, self.rule)
            if isinstance(channel, LinearLogits) and type(channel).logits is LinearLogits.logits:
                return LogitNodes(gain=channel.gain, rule=self.rule)
        return LogitNodes(self.logits, rule=self.rule)

    def check_wrapping(self, wrapping: Wrapping) -> None:
        if self.process or not wrapping.splits_columns:
            super().check_wrapping(wrapping)
        check_memoryless(self.channel, wrapping)

    def parts(
        self, y: Tensor, n: int, wrapping: Wrapping | None, wide: bool = False
    ) -> Iterator[Part]:
        if not wrapping:
            yield Part(slice(None), self, y)
            return
        length = wrapping.length(n)
        step = base.frames_at_once(self, length, y.device)
        for start in [0] if is_traced() else range(0, len(y), step):
            rows = slice(None) if is_traced() else slice(start, start + step)
            base.check_values(self, y[rows])
            sent = self.embed(y[rows], wide)[:, :length]
            logits = cast(Splitting, wrapping).fold(sent, n, self.check_node)
            yield Part(rows, _of_logits(self.rule), logits)

    def extra_repr(self) -> str:
        return f"check_node={self.rule}"


@cache
def _of_logits(rule: str) -> LLR:
    return LLR(rule)


def _box_plus(low: Tensor, high: Tensor) -> Tensor:
    """2 atanh(tanh(low / 2) tanh(high / 2)), with a small relative error at every size.

    It is log(1 + a b / (a + b + 2)) for a = e^low - 1 and b = e^high - 1, arranged so that b may
    overflow. It overwrites its arguments.
    """
    # Past 40, what both have in common adds to the result, to the last bit of a double.
    excess = softshrink(low, 40)
    a, b = low.sub_(excess).expm1_(), high.sub_(excess).expm1_()
    ratio = a.div_(torch.div(a + 2, b, out=b).add_(1))
    return ratio.log1p_().add_(excess).clamp_(min=FAINTEST)


def logit_arithmetic(model: Model) -> LLR:
    """The classical decoder for this model's logits, with its check node if it has one."""
    return _of_logits(model.rule if isinstance(model, LLR) else "exact")
