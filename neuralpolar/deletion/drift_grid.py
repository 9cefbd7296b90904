"""The grid of all alignments of a sent word with a received one, in the log domain.

A vertex is a number of symbols sent and a drift: the outputs read less the symbols sent. Frames lie
along the last axis.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

# The log weight of what cannot happen. Any number of them has a finite sum.
NEVER = -1e28
# With insertions the drift has no useful bound. This is six standard deviations or more of its
# distance from the straight line between its ends, in square roots of the bits sent.
_MARGIN = 3


def is_possible(log_weight: Tensor) -> Tensor:
    return log_weight > NEVER / 2


def drift_range(lengths: Tensor, steps: int, reach: int, is_exact: bool) -> tuple[int, int]:
    """The lowest and highest drift on any frame's way, if a bit gives up to `reach` outputs."""
    ends = lengths.clamp(max=reach * steps) - steps
    low, high = min(int(ends.min()), 0), max(int(ends.max()), 0)
    margin = 0 if reach == 1 else steps if is_exact else math.ceil(_MARGIN * steps**0.5)
    return max(low - margin, -steps), min(high + margin, (reach - 1) * steps)


class Grid:
    """The weights of a step are ``[drift, outputs read, state, next state, frames]``.

    Args:
        edges: ``[frames, outputs read so far, symbol, outputs read now]``.
        lengths: The outputs in each frame.
        steps: The symbols that were sent.
        drifts: The lowest and the highest.

    Attributes:
        edges: ``[steps + drifts, symbol, outputs read now, frames]``. Step t has rows from t on.
    """

    def __init__(self, edges: Tensor, lengths: Tensor, steps: int, drifts: tuple[int, int]) -> None:
        self.steps, self.reach = steps, edges.shape[-1] - 1
        low, high = drifts
        self.drifts = high - low + 1
        rows = edges.clamp(min=NEVER).movedim(0, -1)
        self.edges = _padded(rows, -low, steps + high + 1 - len(rows)).contiguous()
        drift = torch.arange(low, high + 1, device=edges.device)[:, None, None]
        self._first = (drift != 0).to(edges.dtype) * NEVER
        self._last = (drift != lengths - steps).to(edges.dtype) * NEVER

    def weights(self, laws: Tensor, kinds: Sequence[int]) -> list[Tensor]:
        """Each step's, if its symbol follows ``laws[kind]``: logs ``[symbol, state, next]``."""
        edges = self.edges[:, :, :, None, None]
        mixed = {kind: _summed(edges + laws[kind][:, None, :, :, None], 1) for kind in set(kinds)}
        return [mixed[kind][step : step + self.drifts] for step, kind in enumerate(kinds)]

    def known_weights(self, sent: Tensor) -> Iterator[Tensor]:
        """Each step's, given the symbols ``[frames, steps]``."""
        if self.edges.shape[1] > 2:
            steps = torch.arange(self.steps, device=sent.device)[:, None]
            places = steps + torch.arange(self.drifts, device=sent.device)
            by_frame = self.edges.permute(3, 0, 1, 2).flatten(1, 2)
            chosen = (places * self.edges.shape[1] + sent[..., None]).flatten(1)[..., None]
            weights = by_frame.gather(1, chosen.expand(-1, -1, self.reach + 1))
            yield from weights.movedim(0, -1).contiguous().view(*places.shape, -1, 1, 1, len(sent))
            return
        zero, one = self.edges[:, :, :, None, None].unbind(1)
        for step, bit in enumerate(sent.T.contiguous().to(zero.dtype)):
            rows = slice(step, step + self.drifts)
            yield torch.addcmul(zero[rows] * (1 - bit), one[rows], bit)

    def forward(self, weights: Iterator[Tensor] | list[Tensor], states: int) -> Iterator[Tensor]:
        """The weight of all ways to each vertex, ``[drift, state, frames]``, step by step."""
        reach, drifts = self.reach, self.drifts
        before = (self._first - math.log(states)).expand(-1, states, self.edges.shape[-1])
        yield before
        for weight in weights:
            arriving = _padded(_summed(before[:, None, :, None] + weight, 2), reach - 1, 1)
            ways = (arriving[reach - read :][:drifts, read] for read in range(reach + 1))
            yield (before := reduce(torch.logaddexp, ways))

    def backward(self, weights: list[Tensor], states: int) -> Iterator[Tensor]:
        """The weight of all ways on from each vertex, from the last step to the first."""
        after = self._last.expand(-1, states, -1)
        yield after
        for weight in reversed(weights):
            ahead = _padded(after, 1, self.reach - 1)[:, None]
            ways = (
                _summed(weight[:, read] + ahead[read : read + self.drifts], 2)
                for read in range(self.reach + 1)
            )
            yield (after := reduce(torch.logaddexp, ways))

    def total(self, last: Tensor) -> Tensor:
        """Each frame's whole weight, from the last of `forward`."""
        return (last + self._last).flatten(0, 1).logsumexp(0)


def _padded(rows: Tensor, before: int, after: int) -> Tensor:
    return pad(rows, (0, 0) * (rows.ndim - 1) + (before, after), value=NEVER)


def _summed(weights: Tensor, axis: int) -> Tensor:
    return reduce(torch.logaddexp, weights.unbind(axis))
