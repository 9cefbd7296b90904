"""The least-squares trellis: a closed-form posterior of the sent bits, for long linear memory.

Each bit is regressed on the outputs around it and on the bits before it, which is known as channel
shortening. The squared residual is the edge metric of a *register*: a trellis whose state is the
last `depth` bits. Older bits enter through each state's own estimate of them.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.backends.kernels import standalone
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import whole_number
from neuralpolar.devices import moved
from neuralpolar.equalisers.receiver import label_bits
from neuralpolar.equalisers.scaling import LARGEST_SAMPLE, Scaled
from neuralpolar.modes import fused, is_traced, repeated
from neuralpolar.tensors import (
    filtered,
    from_anywhere,
    is_compilable,
    may_use_kernel,
    without_autocast,
)

MOST_DEPTH = 8
MOST_REACH = 48
# No edge is less likely than this, so a wild sample costs a few bits.
LEAST_LIKELIHOOD = 1e-7
# The square of this is still a normal number.
FLOOR = 1e-18


@dataclass(frozen=True)
class Chain:
    """P(x | y) as a Markov chain on the register, whose highest bit is the latest.

    Attributes:
        states: ``[n, state, frames]``, the probability of each state before each bit.
        bits: ``[n, 2, state, frames]``, the probability of the bit in that state.
    """

    states: Tensor
    bits: Tensor

    def lumped(self, count: int, gains: Tensor | None = None) -> Tensor:
        """Log sections ``[frames, n, 2, count, count]`` of a chain with fewer states.

        Given y, few of the register's states are likely at any one time. Those stay apart, and the
        others share a quarter of the places, by their latest bits. So no word becomes impossible.
        `gains` ``[frames, n, 2]`` scale each section, and lean it toward a 0.
        """
        if gains is not None and gains.requires_grad:
            return _with_gains(self.lumped(count), gains)
        if gains is None:
            gains = pad(self.states.new_ones(self.states.shape[2], len(self.states), 1), (0, 1))
        chain = self.states, self.bits, gains.permute(1, 2, 0)
        if not may_use_kernel(self.states) or self.states.requires_grad:
            return lumped(*chain, count)
        if any(part.dtype != torch.float32 for part in chain):
            return lumped(*chain, count)
        arrays = [part.numpy() for part in chain]
        return torch.from_numpy(standalone.lumping.lumped(arrays, count, FLOOR))

    def error_logits(self) -> tuple[Tensor, Tensor]:
        """The likelier value of each bit, ``[frames, n]``, and how those decisions may be wrong.

        The second, ``[frames, n, 2 * depth + 1]``, has the logit of an error, and then that logit
        given that each of the bits before is right, and given that it is wrong.
        """
        edges, size = self.states[:, None] * self.bits, self.states.shape[1]
        depth, zero, one = size.bit_length() - 1, *edges.sum(2).unbind(1)
        held = label_bits(depth, edges.device).T
        joint = (torch.cat([1 - held, held]).to(edges.dtype) @ edges).log()
        decided = one > zero
        conditional = (joint[:, 1] - joint[:, 0]).unflatten(1, (2, depth))
        earlier = pad(decided, (0, 0, depth, 0)).unfold(0, depth, 1)[:-1].flip(2).mT
        conditional = torch.where(earlier[:, None], conditional.flip(1), conditional).flatten(1, 2)
        logits = torch.cat([(one.log() - zero.log())[:, None], conditional], 1)
        return decided.T, torch.where(decided[:, None], -logits, logits).permute(2, 0, 1)


@fused
def lumped(states: Tensor, bits: Tensor, gains: Tensor, count: int) -> Tensor:
    """`Chain.lumped`, with the frames last in all its tensors."""
    frames, n, size = (states := states.permute(2, 0, 1).contiguous()).shape
    numbers = torch.arange(size, device=states.device)
    shared = size if count == size else max(1, count // 4)
    places = (numbers * shared // size).repeat(frames, n, 1)
    if count < size:
        # At a block's start states tie, and then the first ones stay apart.
        likeliest = (states * (1 - numbers / 2**20)).topk(count - shared, sorted=False)
        apart = numbers[shared:count].expand(frames, n, -1)
        places = places.scatter_(2, likeliest.indices, apart)
    masses = states.new_zeros(frames, n, count).scatter_add_(2, places, states)
    # Nothing is known of the state that a block starts in, so its first section says it.
    masses[:, 0] = 1
    edges = bits.permute(3, 0, 1, 2) * (states / masses.gather(2, places))[:, :, None]
    following = places.roll(-1, 1).unflatten(2, (2, -1, 1))
    cells = (places.unflatten(2, (1, -1, 2)) * count + following).flatten(3)
    sums = edges.new_full((frames, n, 2, count**2), FLOOR).scatter_add_(3, cells, edges)
    return _with_gains(sums.log_().unflatten(3, (count, count)), gains.permute(2, 0, 1))


def _with_gains(sections: Tensor, gains: Tensor) -> Tensor:
    trust, lean = gains[..., None, None].chunk(2, 2)
    return torch.addcmul(torch.cat([lean, -lean], 2), sections.to(gains.dtype), trust)


class Shortener(Scaled):
    """Map outputs to trellis sections, and to what a network is shown of them.

    Args:
        layout: The form of the channel's outputs.
        before: The earlier symbols that the taps cover.
        after: The later ones.
        history: The earlier bits that they cover.
        depth: How many of those the register holds.
        states: Those of the sections, into which the register's are lumped.

    Attributes:
        moments: The mean products of the regressors: a constant, the outputs by time, the `history`
            bits before a symbol, and its own bits. Taps for a block's ends follow from them too.
    """

    moments: Tensor

    def __init__(
        self, layout: Layout, before: int, after: int, history: int, depth: int, states: int
    ) -> None:
        super().__init__(layout)
        self.before, self.after = (whole_number("reach", n, 0, MOST_REACH) for n in (before, after))
        self.history = whole_number("history", history, 1, MOST_REACH)
        self.depth = whole_number("depth", depth, 1, min(history, MOST_DEPTH))
        self.states = whole_number("states", states, 1, 2**depth)
        size = 1 + (before + after + 1) * layout.real_values + history + layout.bits_per_symbol
        self.register_buffer("moments", torch.zeros(size, size, dtype=torch.float64))
        self._solved: dict[Hashable, tuple[Tensor, ...]] = {}

    @property
    def options(self) -> dict[str, int]:
        taps = {"before": self.before, "after": self.after, "history": self.history}
        return taps | {"depth": self.depth, "states": self.states}

    @property
    def width(self) -> int:
        """Roughly the floats held for each bit."""
        return 2 * max(2**self.depth, self.states**2)

    @property
    def shown(self) -> Layout:
        """What a network gets for a symbol: its samples, its bits' decisions and error logits."""
        bits = self.layout.bits_per_symbol
        return Layout(bits, (self.layout.real_values + bits * (2 * self.depth + 2),))

    @without_autocast()
    @from_anywhere
    def forward(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sections' logs, the level (+1 or -1) decided for each bit, and what is `shown`."""
        chain, levels, shown = self.read(y)
        return chain.lumped(self.states), levels, shown

    @without_autocast()
    def read(self, y: Tensor) -> tuple[Chain, Tensor, Tensor]:
        """As a call, but with the chain in place of its sections."""
        decided, error_logits = (chain := self._chain(y)).error_logits()
        levels = 1 - 2 * decided.to(error_logits.dtype)
        by_bit = torch.cat([levels[..., None], (error_logits / 4).asinh()], 2)
        decisions = by_bit.reshape(*y.shape[:2], -1)
        shown = torch.cat([self.scaled(y, decisions.dtype), decisions], 2)
        return chain, levels, shown

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._solved = {}

    def resized(self, depth: int, states: int) -> "Shortener":
        other = Shortener(self.layout, self.before, self.after, self.history, depth, states)
        other.to(self.moments.device).load_state_dict(self.state_dict())
        return other

    def expected(self, x: Tensor) -> Tensor:
        """``[frames, symbols, real values]``: the mean outputs for these bits, were they linear."""
        bits, span = self.layout.bits_per_symbol, self.before + self.after + 1
        levels = pad(1.0 - 2 * x, (0, -x.shape[1] % bits)).unflatten(1, (-1, bits)).mT
        responses = self.moments[-bits:, 1 : 1 + span * self.layout.real_values].float()
        taps = responses.unflatten(1, (span, -1)).flip(1).permute(2, 0, 1)
        values = filtered(pad(levels, (self.after, self.before)), taps).mT
        return (values * self.scale + self.mean).float()

    def _chain(self, y: Tensor) -> Chain:
        centres, feedback, noise = self._regressed(y)
        levels = 1 - 2 * label_bits(self.depth, y.device).T.to(noise.dtype)
        heads, tails = feedback[:, : self.depth] @ levels, feedback[:, self.depth :]
        terms = centres, heads, tails, (2 * noise).rsqrt()
        if not is_compilable(y) or centres.requires_grad or centres.dtype != torch.float32:
            return Chain(*search(*terms))
        inputs = [term.numpy() for term in terms]
        arrays = standalone.equalising.search(inputs, LEAST_LIKELIHOOD, FLOOR)
        return Chain(*map(torch.from_numpy, arrays))

    def _regressed(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each bit: what the outputs predict of it, the taps on earlier bits, and the noise."""
        count, head = y.shape[1], max(self.before, self.history)
        times = torch.arange(count, device=y.device)
        # All symbols far from both ends have the same taps.
        spare = max(0, count - (head + 1 + self.after))
        kinds = times - (times - head).clamp(0, spare)
        dtype = torch.promote_types(y.real.dtype, torch.float32)
        solved = self._taps(count - spare)
        offsets, taps, feedback, noise = (moved(part, y.device, dtype) for part in solved)
        values = self.scaled(y, dtype).clamp(-LARGEST_SAMPLE, LARGEST_SAMPLE).mT
        values = pad(values, (self.before, self.after))
        ends = times[: count - spare] + spare * (times[: count - spare] > head)
        windows = values.unfold(2, taps.shape[-1], 1)[:, :, ends]
        centres = filtered(values, taps[min(head, count - 1)]).permute(2, 1, 0).contiguous()
        centres[ends] = torch.einsum("fvtw,tbvw->tbf", windows, taps)
        centres = centres + offsets[kinds, :, None]
        return centres.flatten(0, 1), feedback[kinds].flatten(0, 1), noise[kinds].flatten()

    @torch.inference_mode(False)
    def _taps(self, count: int) -> tuple[Tensor, ...]:
        """Regress each bit of a block of `count` symbols on what that block holds."""
        moments, bits = self.moments, self.layout.bits_per_symbol
        if (key := (count, moments.device)) in self._solved:
            return self._solved[key]
        times, within = (torch.arange(n, device=moments.device) for n in (count, bits))
        seen = times[:, None] + torch.arange(-self.before, self.after + 1, device=moments.device)
        is_seen = ((seen >= 0) & (seen < count)).repeat_interleave(self.layout.real_values, 1)
        sent = torch.arange(-self.history, bits, device=moments.device)
        ages = within[:, None] - sent
        is_known = (ages > 0) & (ages <= self.history) & (bits * times[:, None, None] + sent >= 0)
        used = pad(torch.cat([is_seen[:, None].expand(-1, bits, -1), is_known], 2), (1, 0), value=1)
        systems = moments * (used[..., None] & used[..., None, :]) + (~used).diag_embed()
        wanted = moments[-bits:] * used
        solution = torch.linalg.solve_ex(systems, wanted).result
        offsets, taps, feedback = solution.split([1, is_seen.shape[1], len(sent)], 2)
        places = (within[:, None] + sent[: self.history].neg() - 1).expand(count, -1, -1)
        taps = taps.unflatten(2, (-1, self.layout.real_values)).mT
        noise = (1 - (solution * wanted).sum(2)).clamp(min=1e-6)
        solved = offsets[..., 0], taps, feedback.gather(2, places), noise
        return solved if is_traced() else self._solved.setdefault(key, solved)


@fused
def search(centres: Tensor, heads: Tensor, tails: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """The forward-backward algorithm, which gives the fields of a `Chain`.

    Args:
        centres: ``[n, frames]``, what the outputs predict of each bit's level.
        heads: ``[n, state]``, what the register adds to that.
        tails: ``[n, lags]``, the taps on older bits.
        scales: ``[n]``, which give the residuals a variance of one half.
    """
    size, frames = heads.shape[1], centres.shape[1]
    older = centres.new_zeros(tails.shape[1], size, frames)  # their mean levels, given the state
    likelihoods, forward = [], [centres.new_ones(size, frames)]
    for terms in zip(centres, heads, tails, scales, strict=True):
        edges, state, older = _forward_step(*terms, forward[-1], older)
        likelihoods.append(edges)
        forward.append(state)
    later, backward = forward[0], []
    for edges in reversed(likelihoods):
        weights, later = _backward_step(edges, later)
        backward.append(weights)
    totals = (weights := torch.stack(backward[::-1])).sum(1)
    states = _scaled(torch.stack(forward[:-1]) * _scaled(totals, 1), 1)
    return states, (weights / totals[:, None]).clamp(min=FLOOR)


@repeated()
def _forward_step(
    centre: Tensor, head: Tensor, tail: Tensor, scale: Tensor, state: Tensor, older: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The edges' likelihoods, and the next `state` and `older`."""
    levels = 1 - 2 * torch.arange(2, device=centre.device)[:, None, None]
    echoes = torch.tensordot(tail, older, 1) if len(older) else 0
    residuals = (centre + head[:, None] + echoes - levels) * scale
    likelihoods = residuals.square().clamp(max=40).neg().exp() + LEAST_LIKELIHOOD
    dropping_zero, dropping_one = (likelihoods * state).unflatten(1, (-1, 2)).unbind(2)
    total = dropping_zero + dropping_one
    if len(older):
        share, pairs = dropping_one / total, older[:-1].unflatten(1, (1, len(state) // 2, 2))
        kept = pairs[:, :, :, 0].lerp(pairs[:, :, :, 1], share)
        older = torch.cat([1 - 2 * share[None], kept]).flatten(1, 2)
    return likelihoods.unflatten(1, (-1, 2)), _scaled(total.flatten(0, 1)), older


@repeated()
def _backward_step(likelihoods: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    weights = (likelihoods * later.unflatten(0, (2, -1, 1))).flatten(1, 2)
    return weights, _scaled(weights.sum(0))


def _scaled(weights: Tensor, axis: int = 0) -> Tensor:
    return (weights / weights.sum(axis, keepdim=True)).clamp(min=FLOOR)
