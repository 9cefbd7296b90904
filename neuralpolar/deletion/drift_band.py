"""The grid of all alignments of a sent word with a received one, and the band of it that matters.

A vertex is a number of symbols sent and a drift: the outputs read less the symbols sent. Weights
are logs, and frames lie along the last axis. The band gives trellis sections for the walks.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.backends.kernels import standalone
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.devices import moved
from neuralpolar.tensors import is_bulk

# The log weight of what cannot happen. Any number of them has a finite sum.
NEVER = -1e28
# With insertions the drift has no useful bound. This is six standard deviations or more of its
# distance from the straight line between its ends, in square roots of the bits sent.
_MARGIN = 3
_INSIDE, _BLOCK_END, _GUARD = range(3)
_FLOATS_IN_CACHE = 2**18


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


def step_laws(process: InputProcess | None, like: Tensor) -> Tensor:
    """The input's log sections within a block, at a block's last bit, and in a guard band.

    They suit the edges `like`. Letters of two bits are uniform.
    """
    if (letters := like.shape[1]) > 2:
        return like.new_full((3, letters, 1, 1), -math.log(letters))
    inside, end = (process or InputProcess.bernoulli(0.5)).sections(2)
    guard = torch.stack([torch.eye(len(end[0])), torch.zeros_like(end[0])])
    return moved(torch.stack([inside, end, guard]).log().clamp(min=NEVER), like.device, like.dtype)


class Band:
    """At each step, the drifts that hold all but a negligible part of a frame's posterior.

    Args:
        grid: All alignments.
        process: The input, if it is not uniform.
        positions: The steps that send a bit of the word. The others send a guard band's zero.
        block: The word's bits after which the input starts afresh.
        tolerance: The most that the probability may be of a frame's true alignment leaving the
            band. At 0 only impossible drifts are dropped.

    Attributes:
        widths: The most drifts that each frame keeps at any step.
    """

    @torch.no_grad()  # the gauge cancels, so only the edges carry a gradient
    def __init__(
        self,
        grid: Grid,
        process: InputProcess | None,
        positions: np.ndarray,
        block: int,
        tolerance: float,
    ) -> None:
        kinds = np.full(grid.steps, _GUARD)
        kinds[positions], kinds[positions[block - 1 :: block]] = _INSIDE, _BLOCK_END
        laws = step_laws(process, grid.edges)
        self._laws, self._positions, self._edges = laws[kinds], positions, grid.edges
        weights, states = grid.weights(laws, kinds.tolist()), laws.shape[-1]
        forward = list(grid.forward(weights, states))
        backward = list(grid.backward(weights, states))[::-1]
        total, tail = grid.total(forward[-1]), tolerance / (2 * grid.steps)
        drift = torch.arange(grid.drifts, device=total.device, dtype=torch.int32)[:, None]
        self._gauge = total.new_empty(len(forward), *forward[-1].shape)
        starts, stops, count = [], [], max(1, _FLOATS_IN_CACHE // forward[-1].numel())
        for first in range(0, len(forward), count):
            steps = slice(first, first + count)
            before, after = torch.stack(forward[steps]), torch.stack(backward[steps])
            is_kept = _is_kept(before + after, total, tail)
            has_state = is_kept.any(2)
            starts.append((has_state * (drift - grid.drifts)).amin(1) + grid.drifts)
            stops.append((has_state * (drift + 1)).amax(1))

            # Any factor on a vertex cancels between its two sides. This one turns a section into
            # posteriors, which stay within the range of a float whatever the length.
            gauge = after.sub_(before).div_(2)
            if steps.start == 0:
                gauge[0] = total / 2
            if steps.stop >= len(forward):
                gauge[-1] = -total / 2
            self._gauge[steps] = gauge.masked_fill_(~is_kept, torch.nan)
        self._starts = torch.cat(starts).long()
        self.widths = (torch.cat(stops) - self._starts).amax(0).clamp(min=1)

    def log_sections(self, rows: Tensor, width: int) -> Tensor:
        """``[rows, n, symbol, state, state]``. A state is a drift and a state of the input."""
        if is_bulk(self._gauge) and not self._edges.requires_grad:
            return self._compiled_sections(rows, width)
        steps = self._steps(rows, width)
        sections = steps[:, self._positions]
        gaps = np.diff(self._positions) - 1
        for zeros in np.unique(gaps[gaps > 0]):
            (ends,) = np.nonzero(gaps == zeros)
            guards = steps[:, self._positions[ends, None] + 1 + np.arange(zeros), 0]
            sections[:, ends] = sections[:, ends] @ _collapsed(guards)[:, :, None]
        return sections.clamp(min=torch.finfo(steps.dtype).tiny).log()

    def _compiled_sections(self, rows: Tensor, width: int) -> Tensor:
        tensors = self._gauge, self._starts, self._edges
        by_frame = (values.movedim(-1, 0)[rows] for values in tensors)
        arrays = (values.contiguous().numpy() for values in (*by_frame, self._laws))
        band = standalone.drift.Frames._make([*arrays, self._positions])
        return torch.from_numpy(standalone.drift.log_sections(band, width))

    def _steps(self, rows: Tensor, width: int) -> Tensor:
        """The section of every sent bit."""
        boundaries, drifts, states, _ = self._gauge.shape
        device, reads = rows.device, self._edges.shape[2]
        step = torch.arange(boundaries, device=device)[:, None]
        starts, frame = self._starts.T[rows, :, None], rows[:, None, None]
        drift = starts + torch.arange(width, device=device)
        is_outside, inside = drift >= drifts, drift.clamp(max=drifts - 1)
        gauge = self._gauge[step, inside, :, frame].masked_fill_(is_outside[..., None], torch.nan)

        # The axes are [frames, steps, bit, drift, state, outputs read, next state].
        target = (drift[:, :-1] - starts[:, 1:] - 1)[..., None] + torch.arange(reads, device=device)
        place = target.clamp(0, width - 1)
        ahead = gauge[:, 1:].gather(2, place.flatten(2)[..., None].expand(-1, -1, -1, states))
        is_other = (place != target)[..., None]
        ahead = ahead.unflatten(2, (width, reads)).masked_fill_(is_other, torch.nan)
        change = ahead[:, :, None, :, None] - gauge[:, :-1, None, :, :, None, None]
        change = change.nan_to_num_(-torch.inf)
        edges = self._edges[(step + inside)[:, :-1], :, :, frame].transpose(2, 3)
        weights = change + edges[:, :, :, :, None, :, None] + self._laws[:, :, None, :, None]
        weights = weights.exp_()
        sections = weights.new_zeros(*weights.shape[:5], width, states)
        sections.scatter_add_(5, place[:, :, None, :, None, :, None].expand_as(weights), weights)
        return sections.view(*weights.shape[:3], width * states, width * states)


def in_bits(sections: Tensor) -> Tensor:
    """Log sections for letters of two bits, as two binary ones each.

    The first only notes its bit in the state, and the second is the letter's own.
    """
    frames, steps, letters, width, _ = sections.shape
    if letters == 2:
        return sections
    floor = math.log(torch.finfo(sections.dtype).tiny)
    split = sections.new_full((frames, steps, 2, 2, 2, width, 2, width), floor)
    for high in range(2):
        split[:, :, 0, high, 0, :, high].diagonal(0, -2, -1).zero_()
        split[:, :, 1, :, high, :, 0] = sections[:, :, 2 * high : 2 * high + 2]
    return split.view(frames, 2 * steps, 2, 2 * width, 2 * width)


def _is_kept(through: Tensor, total: Tensor, tail: float) -> Tensor:
    """The possible vertices, less a posterior of `tail` at each end of every step's drifts."""
    if not tail:
        return is_possible(through)
    mass = (through - total).clamp_(-80, 0).exp_().sum(2, keepdim=True)
    return is_possible(through) & (mass.cumsum(1) > tail) & (mass.flip(1).cumsum(1).flip(1) > tail)


def _collapsed(matrices: Tensor) -> Tensor:
    """The product along the axis before the last two."""
    while (count := matrices.shape[-3]) > 1:
        pairs = matrices[..., : count - 1 : 2, :, :] @ matrices[..., 1::2, :, :]
        if count % 2:
            pairs[..., -1, :, :] = pairs[..., -1, :, :].clone() @ matrices[..., -1, :, :]
        matrices = pairs
    return matrices[..., 0, :, :]
