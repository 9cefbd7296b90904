"""The exact trellis operations, shared by known and learned trellises.

An embedding is a section ``[..., bit, start state, end state]``, scaled to sum to one.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralpolar.backends.kernels import COMPILED_STATES, standalone
from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.devices import moved, precision, with_doubles
from neuralpolar.models.base import NODE_FUNCTIONS, Model, behaves_as
from neuralpolar.models.nodes import LogitNodes, TrellisNodes
from neuralpolar.modes import is_traced, repeated
from neuralpolar.tensors import from_anywhere, is_compilable, may_use_kernel, without_autocast

MAX_STATES = 256
# Up to here, arithmetic along the frames is faster than a batch of tiny matrix products.
_FEW_STATES = 4

# No entry falls below the floor, whose square is still a normal number: products never underflow
# and no section is all zeros. Logits saturate near 41, or 345 in a wide sweep. The true path comes
# that low with a probability of the same order, so decisions and the best paths are unaffected.
FLOOR = {torch.float32: 1e-18, torch.float64: 1e-150}


class TrellisModel(Model):
    """F, G and H of the successive-cancellation trellis decoder. A subclass supplies E."""

    def __init__(self, states: int) -> None:
        super().__init__()
        self.states = states
        self.width = 2 * states**2

    @abstractmethod
    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Log weights ``[frames, bits, bit, start state, end state]``, at any offset."""

    @from_anywhere
    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        return sections_from(self.log_sections(y, precision(wide, y)))

    @without_autocast()
    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        """Join two adjacent sections, keeping only the XOR of their bits."""
        if self.states <= _FEW_STATES:
            (zero, one), right = states_first(left).split(1), states_first(right)
            return _rescaled(states_last(_products(one, right.flip(0), _products(zero, right))))
        by_right_bit = torch.cat([left, left.flip(-3)], dim=-1)
        joined = by_right_bit.flatten(-3, -2) @ right.flatten(-3, -2)
        return _rescaled(joined.view(left.shape))

    @without_autocast()
    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        """Join two adjacent sections whose XOR is known, keeping the right one's bit."""
        if self.states <= _FEW_STATES:
            left, right = states_first(left), states_first(right)
            aligned = left.lerp(left.flip(0), bit.to(left.dtype))  # exact at both ends
            return _rescaled(states_last(_products(aligned, right)))
        aligned = torch.where(bit.bool()[..., None, None, None], left.flip(-3), left)
        return _rescaled(aligned @ right)

    def soft_decision(self, embedding: Tensor) -> Tensor:
        totals = embedding.sum((-2, -1)).log()
        return totals[..., 1] - totals[..., 0]

    def log_posterior(self, x: Tensor, y: Tensor) -> Tensor | None:
        if not self.has_memory:
            return super().log_posterior(x, y)
        return log_probability(self.embed(y)[:, : x.shape[1]], x)

    def bit_logits(self, y: Tensor, wide: bool = True) -> Tensor:
        """The logit of each sent bit, by the BCJR algorithm."""
        if not self.has_memory and self.node_spec():
            return self._logits_of_one_state(y)
        return bcjr(self.embed(y, wide))

    def time_trellis(self) -> Callable[[Tensor], Tensor] | None:
        return self.embed if self.has_memory and not self.layout.variable_length else None

    def node_spec(self) -> LogitNodes | TrellisNodes | None:
        if not behaves_as(self, TrellisModel, NODE_FUNCTIONS):
            return None
        if self.has_memory:
            return TrellisNodes(self.states, self._single_sections)
        return LogitNodes(self._logits_of_one_state)

    def _single_sections(self, y: Tensor) -> Tensor:
        if behaves_as(self, TrellisModel, ["embed"]):
            return self.log_sections(y, torch.float32)
        return self.embed(y).float().log()

    def _logits_of_one_state(self, y: Tensor) -> Tensor:
        return logits_of_one_state(self._single_sections(y))


def bcjr(sections: Tensor) -> Tensor:
    """The logit of each bit, from sections ``[frames, bits, bit, start state, end state]``."""
    if is_compilable(sections) and not sections.requires_grad:
        return torch.from_numpy(standalone.marginals.bit_logits(sections.contiguous().numpy()))
    wide = sections.to(with_doubles(sections.device)).double()
    steps = wide.sum(2).transpose(0, 1)
    before, after = _forward_pass(steps)[0], _forward_pass(steps.flip(0).mT)[0].flip(0)
    weights = torch.einsum("nfi,fnbij,nfj->fnb", before, wide, after).clamp(min=1e-300).log()
    return moved(weights[..., 1] - weights[..., 0], sections.device)


def sections_from(log_weights: Tensor) -> Tensor:
    """Scale log weights ``[..., bit, start state, end state]`` to sections that sum to one."""
    # The clamp makes an output that no branch can cause equally likely on all of them.
    weights = log_weights.flatten(-3).clamp(min=IMPOSSIBLE).softmax(-1)
    return weights.clamp(min=FLOOR[weights.dtype]).view(log_weights.shape)


def logits_of_one_state(log_sections: Tensor) -> Tensor:
    return log_sections.clamp(min=IMPOSSIBLE).flatten(2).diff()[..., 0]


def with_input(log_sections: Tensor, process: InputProcess) -> Tensor:
    """The log sections whose state is that of a channel and that of its input."""
    law = process.law(log_sections.shape[1]).log().clamp(min=IMPOSSIBLE)
    law = moved(law, log_sections.device, log_sections.dtype)
    joint = log_sections[..., None, :, None] + law[:, :, None, :, None, :]
    return joint.flatten(-2).flatten(-3, -2)


def states_first(sections: Tensor) -> Tensor:
    """View sections with their frames next to each other in memory, as the last axes."""
    turned = sections.movedim((-3, -2, -1), (0, 1, 2))
    return turned if is_traced() or turned.stride(-1) == 1 else turned.contiguous()


def states_last(sections: Tensor) -> Tensor:
    return sections.movedim((0, 1, 2), (-3, -2, -1))


def _products(left: Tensor, right: Tensor, total: Tensor | None = None) -> Tensor:
    """Each bit's matrix product, for ``[bit, start state, end state, ...]``, added to `total`."""
    for column, row in zip(left.split(1, 2), right.split(1, 1), strict=True):
        total = column * row if total is None else total.addcmul_(column, row)
    assert total is not None
    return total


def _rescaled(sections: Tensor) -> Tensor:
    total, floor = sections.sum((-3, -2, -1), keepdim=True), FLOOR[sections.dtype]
    if sections.requires_grad:
        return (sections / total).clamp(min=floor)
    return sections.div_(total).clamp_(min=floor)


@dataclass(frozen=True)
class Messages:
    """The forward algorithm's state distributions ``[n + 1, chains, states]`` and log totals."""

    states: Tensor
    log_total: Tensor


def _states_before(steps: Tensor) -> Tensor:
    """The forward algorithm's distribution before each step, by joining pairs of steps."""
    n, chains, size, _ = steps.shape
    if n == 1:
        return steps.new_full((1, chains, size), 1 / size)
    left = steps[0::2]
    right = torch.cat([steps[1::2], steps[:1]]) if n % 2 else steps[1::2]  # a filler, never used
    pairs = left @ right
    even = _states_before((pairs / pairs.sum((2, 3), keepdim=True)).clamp(min=FLOOR[steps.dtype]))
    odd = (even[:, :, None] @ left)[:, :, 0]
    return torch.stack([even, odd / odd.sum(2, keepdim=True)], 1).flatten(0, 1)[:n]


def forward_algorithm(steps: Tensor) -> Messages:
    """Pass a uniform state through matrices ``[n, chains, start state, end state]``."""
    if may_use_kernel(steps) and steps.dtype == torch.float32 and not steps.requires_grad:
        arrays = standalone.marginals.forward_pass(steps.detach().contiguous().numpy())
        return Messages(*map(torch.from_numpy, arrays))
    n, chains, size, _ = steps.shape
    # A GPU would wait for each small step, and so would the host if a step holds few chains.
    is_doubled = steps.requires_grad or is_traced()
    if is_doubled or (size <= COMPILED_STATES and (not steps.is_cpu or chains < 4)):
        before = _states_before(steps)
        after = (before[:, :, None] @ steps)[:, :, 0]
        totals = after.sum(2, keepdim=True)
        return Messages(torch.cat([before[:1], after / totals]), totals.log().sum((0, 2)))
    states = steps.new_full((n + 1, chains, 1, size), 1 / size)
    scales = steps.new_empty(n, chains, 1, 1)
    views = states.unbind()
    for step, before, after, scale in zip(steps, views, views[1:], scales, strict=False):
        torch.bmm(before, step, out=after)
        after /= torch.sum(after, -1, keepdim=True, out=scale)
    return Messages(states[:, :, 0], scales.log().sum((0, 2, 3)))


def backward_algorithm(steps: Tensor) -> Tensor:
    """The weights ``[n + 1, chains, states]`` of what follows each boundary, summing to one."""
    return forward_algorithm(steps.flip(0).mT).states.flip(0)


@without_autocast()
def log_probability(sections: Tensor, x: Tensor) -> Tensor:
    """log P(x | y) for sections ``[frames, n, 2, S, S]`` and bits ``[frames, n]``, in O(n S^2).

    By the chain rule it equals minus the sum of the leaves' cross-entropies.
    """
    zero, one = sections.transpose(0, 1).unbind(2)
    steps = torch.cat([torch.where(x.T.bool()[..., None, None], one, zero), zero + one], dim=1)
    forward = forward_algorithm(steps.detach())
    log_total = forward.log_total
    if steps.requires_grad:
        # A step's gradient is the outer product of the messages beside it, so autograd need not
        # record the loop.
        backward = backward_algorithm(steps.detach())
        beside = forward.states[:-1, :, :, None] * backward[1:, :, None, :]
        local = (beside * steps).sum((-2, -1)).clamp(min=FLOOR[steps.dtype] ** 2).log().sum(0)
        log_total = log_total + (local - local.detach())
    given_x, any_x = log_total.unflatten(0, (2, len(x)))
    return given_x - any_x


@repeated()
def _forward_pass(steps: Tensor) -> tuple[Tensor]:
    """BCJR's forward pass, which on reversed steps is its backward pass, traced only once."""
    return (forward_algorithm(steps).states[:-1],)
