"""Estimating a slot's gains without pilots, up to one rotation of the whole constellation.

Some power of y is the same for all points that such a rotation turns into each other, so its local
mean gives the phase. That slips by a rotation here and there, mostly in a fade. A slip is mended by
turning all cells beyond a *cut*, if the prior finds the result smoother.
"""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from neuralpolar.links.ofdm.gains import Estimate, GainEstimator, planes
from neuralpolar.tensors import power

_NOISES = (0.03, 0.2, 0.5, 0.7, 0.85)
_PASSES, _CUTS = 4, 8
# A cut that seems this many nats worse than none may still win once its decisions are made again.
_HOPEFUL = 5.0


def blind_estimate(estimator: GainEstimator, rotations: int) -> Estimate:
    """The first guess, with the cuts that plainly improve it."""
    alike = 1 - 0.5 / max(2, rotations) ** 2
    best = estimator.refined(_first_guess(estimator, rotations, alike), None)
    rows = torch.arange(len(best.noise), device=best.noise.device)
    for _ in range(_PASSES if rotations > 1 else 0):
        part, before = estimator[rows], best[rows]
        after = before
        for angles, gains in _cuts(part, before, rotations, 2):
            if len(hopeful := (gains > -_HOPEFUL).nonzero()[:, 0]):
                trial = part[hopeful].refined(before[hopeful].rotated(angles[hopeful]), None)
                after = after.with_rows(hopeful, after[hopeful].better_of(trial))
        best = best.with_rows(rows, after)
        if not len(rows := rows[after.evidence > before.evidence + 0.5]):
            break
    return best


def alternatives(estimator: GainEstimator, best: Estimate, rotations: int) -> list[Estimate]:
    """Other estimates that y may hardly tell from the best one. Only the code can."""
    cuts = _cuts(estimator, best, rotations, _CUTS)
    # More rounds would often lead back to the best one.
    estimates = [estimator.refined(best.rotated(angles), None, 1) for angles, _ in cuts]
    return [*estimates, estimator.refined(_first_guess(estimator, rotations, 0.3), None)]


def _first_guess(estimator: GainEstimator, rotations: int, alike: float) -> Estimate:
    """Gains from local means over the cells whose gains have a correlation of `alike` or more."""
    y, points = torch.complex(*estimator.y), estimator.points
    raised, usual = (torch.polar(power(cells), rotations * cells.angle()) for cells in (y, points))
    reach = estimator.prior.reach(alike)
    values = torch.cat([planes(raised * usual.sum().conj()), estimator.received[None]])
    for half in [reach[0], 0], [0, reach[1]]:
        window = [2 * side + 1 for side in half]
        values = avg_pool2d(values, window, 1, half, count_include_pad=False)
    phases = torch.atan2(values[1], values[0])
    middle = _unwrapped(phases[:, phases.shape[1] // 2], 1)
    phases = _unwrapped(phases, 1)
    phases = (phases + (middle - phases[:, phases.shape[1] // 2])[:, None]) / rotations
    directions, guesses = torch.stack([phases.cos(), phases.sin()]), []
    for level in _NOISES:
        noise = torch.full_like(estimator.received[:, :1, :1], level)
        strengths = (values[2] - noise).clamp(min=(1 - level) / 10)
        guess = Estimate(directions * strengths.sqrt(), 0.02 * strengths, noise, noise[:, 0, 0])
        guesses.append(replace(guess, evidence=estimator.measured(guess, None)[4].sum((1, 2))))
    return reduce(Estimate.better_of, guesses)


def _unwrapped(phases: Tensor, axis: int) -> Tensor:
    jumps = (phases.diff(dim=axis, prepend=phases.narrow(axis, 0, 1)) / (2 * math.pi)).round()
    return phases - 2 * math.pi * jumps.cumsum(axis)


def _cuts(
    estimator: GainEstimator, estimate: Estimate, rotations: int, count: int
) -> list[tuple[Tensor, Tensor]]:
    """The most promising cuts, each at another place: the angle of each cell, and the nats won."""
    prior, (precisions, sites, *_) = estimator.prior, estimator.measured(estimate, None)
    whitening = prior.whitening(precisions, estimator.signal(estimate.noise))[0]
    later = prior.sums_beyond(torch.complex(*sites)) @ whitening.mT
    cross = ((later[:, :1] - later).conj() * later).sum(2)
    angles = 2 * math.pi / rotations * torch.arange(1, rotations, device=cross.device)
    gains = 2 * (cross[..., None] * (torch.polar(torch.ones_like(angles), angles) - 1)).real
    (symbols, carriers), reach = precisions.shape[1:], prior.reach(0.9)
    places = torch.arange(symbols + carriers, device=cross.device)
    is_across = places >= symbols
    margins = torch.where(is_across, reach[1], reach[0])
    along = places - symbols * is_across
    rest = torch.where(is_across, carriers, symbols) - along
    is_at_edge = torch.minimum(along, rest) <= margins // 2  # it would turn next to nothing
    gains[:, is_at_edge] = -torch.inf
    cuts = []
    for _ in range(count):
        gain, choice = gains.flatten(1).max(1)
        place, turn = (choice // len(angles))[:, None], choice % len(angles)
        is_alike = is_across == is_across[place]
        by_time, by_carrier = ((places >= place) & is_alike).split([symbols, carriers], 1)
        cuts.append(((by_time[..., None] | by_carrier[:, None]) * angles[turn, None, None], gain))
        is_near = is_alike & ((places - place).abs() <= margins)
        is_same = is_near[..., None] & (angles == angles[turn, None, None])
        gains = gains.masked_fill(is_same, -torch.inf)
    return cuts
