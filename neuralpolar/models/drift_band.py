"""The band of a `Grid` that matters, as trellis sections that the walks can join."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.models.drift_grid import NEVER, Grid, is_possible

_INSIDE, _BLOCK_END, _GUARD = range(3)


def step_laws(process: InputProcess | None, like: Tensor) -> Tensor:
    """The input's log sections within a block, at a block's last bit, and in a guard band."""
    inside, end = (process or InputProcess.bernoulli(0.5)).sections(2)
    guard = torch.stack([torch.eye(len(end[0])), torch.zeros_like(end[0])])
    return torch.stack([inside, end, guard]).log().clamp(min=NEVER).to(like)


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
        before = torch.stack(list(grid.forward(weights, states)))
        after = torch.stack(list(grid.backward(weights, states))[::-1])
        total, through = grid.total(before[-1]), before + after

        is_kept = is_possible(through)
        if tolerance:
            mass = (through - total).clamp_(-80, 0).exp_().sum(2, keepdim=True)
            tail = tolerance / (2 * grid.steps)
            is_kept &= (mass.cumsum(1) > tail) & (mass.flip(1).cumsum(1).flip(1) > tail)
        drift = torch.arange(grid.drifts, device=total.device, dtype=torch.int32)[:, None]
        has_state = is_kept.any(2)
        self._starts = (has_state * (drift - grid.drifts)).amin(1).long() + grid.drifts
        self.widths = ((has_state * (drift + 1)).amax(1) - self._starts).amax(0).clamp(min=1)

        # Any factor on a vertex cancels between its two sides. This one turns a section into
        # posteriors, which stay within the range of a float whatever the length.
        gauge = (after - before) / 2
        gauge[0], gauge[-1] = total / 2, -total / 2
        self._gauge = gauge.masked_fill_(~is_kept, torch.nan)

    def log_sections(self, rows: Tensor, width: int) -> Tensor:
        """``[rows, n, bit, state, state]``, where a state is a drift and a state of the input."""
        steps = self._steps(rows, width)
        sections = steps[:, self._positions]
        gaps = np.diff(self._positions) - 1
        for zeros in np.unique(gaps[gaps > 0]):
            (ends,) = np.nonzero(gaps == zeros)
            guards = steps[:, self._positions[ends, None] + 1 + np.arange(zeros), 0]
            sections[:, ends] @= _collapsed(guards)[:, :, None]
        return sections.clamp_(min=torch.finfo(steps.dtype).tiny).log_()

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
        ahead = ahead.unflatten(2, (width, reads)).masked_fill_(
            (place != target)[..., None], torch.nan
        )
        change = ahead[:, :, None, :, None] - gauge[:, :-1, None, :, :, None, None]
        edges = self._edges[(step + inside)[:, :-1], :, :, frame].transpose(2, 3)
        weights = change + edges[:, :, :, :, None, :, None] + self._laws[:, :, None, :, None]
        weights = weights.exp_().nan_to_num_(0)
        sections = weights.new_zeros(*weights.shape[:5], width, states)
        sections.scatter_add_(5, place[:, :, None, :, None, :, None].expand_as(weights), weights)
        return sections.view(*weights.shape[:3], width * states, width * states)


def _collapsed(matrices: Tensor) -> Tensor:
    """The product along the axis before the last two."""
    while (count := matrices.shape[-3]) > 1:
        pairs = matrices[..., : count - 1 : 2, :, :] @ matrices[..., 1::2, :, :]
        if count % 2:
            pairs[..., -1, :, :] @= matrices[..., -1, :, :]
        matrices = pairs
    return matrices[..., 0, :, :]
