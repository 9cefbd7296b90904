"""Estimating a slot's gains and its noise from a prior, the known symbols and soft decisions.

The method is expectation propagation. Each cell gives a Gaussian measurement of its gain, and the
prior joins those. A cell is demapped with what all the *others* say of its gain, so a wrong
decision does not confirm itself.

Without pilots, the gains hold only up to a rotation of the whole constellation. Some power of y is
the same for all points that such a rotation turns into each other, so its local mean gives the
phase. That slips here and there, mostly in a fade. A slip is mended by turning all cells beyond a
*cut*, if the prior finds the result smoother.

Complex values are held as ``[2, ...]``, their real and imaginary parts, which is twice as fast.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from neuralpolar.links.ofdm.prior import GainPrior
from neuralpolar.tensors import power

ROUNDS = 6
# As shares of the received power. A weaker signal's estimate would collapse to nothing.
_LEAST_NOISE, _MOST_NOISE = 1e-5, 0.88
_DAMPING = 0.15
_TILTS = (0.8, 1.0, 1.5, 2.2)
_NOISES = (0.03, 0.2, 0.5, 0.7, 0.85)
_PASSES, _CUTS = 4, 8
# A cut that seems this many nats worse than none may still win once its decisions are made again.
_HOPEFUL = 5.0


def planes(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.addcmul(a[0] * b[0], a[1], b[1])


def _turned(a: Tensor, b: Tensor) -> Tensor:
    """a times the conjugate of b."""
    return torch.stack([_dot(a, b), torch.addcmul(a[1] * b[0], a[0], b[1], value=-1)])


@dataclass(frozen=True)
class Estimate:
    """For cells ``[frames, symbols, carriers]``: y is the gain times x, plus noise.

    Attributes:
        gains: ``[2, frames, symbols, carriers]``.
        variances: Those of the gains.
        noise: ``[frames, 1, 1]``.
        evidence: ``[frames]``: the log-likelihood of y, up to a constant that estimates share.
    """

    gains: Tensor
    variances: Tensor
    noise: Tensor
    evidence: Tensor

    def __getitem__(self, rows: Tensor) -> "Estimate":
        rest = self.variances, self.noise, self.evidence
        return Estimate(self.gains[:, rows], *(field[rows] for field in rest))

    def with_rows(self, rows: Tensor, other: "Estimate") -> "Estimate":
        pairs = zip(vars(self).values(), vars(other).values(), (1, 0, 0, 0), strict=True)
        return Estimate(*(old.index_copy(axis, rows, new) for old, new, axis in pairs))

    def better_of(self, other: "Estimate") -> "Estimate":
        rows = (other.evidence > self.evidence).nonzero()[:, 0]
        return self.with_rows(rows, other[rows])

    def rotated(self, angles: Tensor) -> "Estimate":
        return replace(self, gains=_turned(self.gains, torch.stack([angles.cos(), -angles.sin()])))


class GainEstimator:
    """Works on one batch, each frame of which it scales to unit power.

    Args:
        y: ``[frames, symbols, carriers]``.
        points: The constellation, at unit power.
        shares: How often each point is sent, if not equally often: in all cells, or in each.
    """

    def __init__(
        self, prior: GainPrior, y: Tensor, points: Tensor, shares: Tensor | None = None
    ) -> None:
        y = planes(y).nan_to_num(0, 0, 0) / prior.noise_levels
        y = y / (largest := y.abs().amax((0, 2, 3))[:, None, None].clamp(min=1e-30))
        size = _dot(y, y).mean((1, 2), keepdim=True).sqrt().clamp(min=1e-6)
        self.prior, self.y, self.unit = prior, (y / size).float(), largest * size
        self.received, self.points, energies = _dot(self.y, self.y), points, power(points)
        self.features = torch.stack([2 * points.real, 2 * points.imag, -energies], 1)
        sums = points.real, points.imag, energies
        self.moments = torch.stack([*sums, *(term * energies for term in sums)])
        shares = torch.ones_like(energies) / len(points) if shares is None else shares
        self.tilts = torch.ones_like(size[:, 0], dtype=torch.float32)
        self.log_shares = shares.clamp(min=1e-12).log().reshape(-1, len(points)).T

    def __getitem__(self, rows: Tensor) -> "GainEstimator":
        part = copy.copy(self)
        part.y, part.unit, part.received = self.y[:, rows], self.unit[rows], self.received[rows]
        part.tilts = self.tilts[rows]
        return part

    def pairs(self, estimate: Estimate) -> Tensor:
        """``[frames, symbols, carriers, 2]``: y and its gain, scaled for noise of unit power."""
        scales = (estimate.noise + estimate.variances).rsqrt()
        return torch.complex(*torch.stack([self.y * scales, estimate.gains * scales], -1))

    def from_known(self, known: Tensor, noise: Tensor | None = None) -> Estimate:
        """The linear MMSE estimate. `known` has the sent symbols, and zero where they are not."""
        sent = planes(known.expand(self.received.shape))
        energies, matches = _dot(sent, sent), _turned(self.y, sent)
        is_known, rounds = (energies > 0).float(), 3 if noise is None else 1
        noise = torch.full_like(self.unit, 0.3, dtype=torch.float32) if noise is None else noise
        received, count = ((term * is_known).sum((1, 2), True) for term in (self.received, 1))
        for _ in range(rounds):
            sites = energies / noise, matches / noise
            means, variances, evidence = self._posterior(*sites, noise)
            errors = (_dot(means, means) * energies - 2 * _dot(means, matches)).sum((1, 2), True)
            evidence = evidence - (received / noise + count * noise.log())[:, 0, 0]
            freedom = (count - (variances * sites[0]).sum((1, 2), True)).clamp(min=0)
            noise = ((received + errors + noise) / (freedom + 1)).clamp(_LEAST_NOISE, _MOST_NOISE)
        return Estimate(*_without(means, variances, *sites), noise, evidence)

    def from_guess(self, gains: Tensor, error: float, noise: float) -> Estimate:
        """An estimate from gains in y's own unit, their variance and that of the noise."""
        gains = (planes(gains) / self.prior.noise_levels / self.unit).float()
        errors = (error / self.unit**2).float().clamp(_LEAST_NOISE, _MOST_NOISE)
        level = (noise / self.unit**2).float().clamp(_LEAST_NOISE, _MOST_NOISE)
        return Estimate(gains, errors.expand(gains.shape[1:]), level, level[:, 0, 0])

    def refined(self, estimate: Estimate, known: Tensor | None, rounds: int = ROUNDS) -> Estimate:
        """The estimate after some rounds with the data's soft decisions."""
        sites: tuple[Tensor, ...] = ()
        for _ in range(rounds):
            *new, matches, energies, _ = self.measured(estimate, known)
            sites = tuple(map(torch.lerp, new, sites, [_DAMPING] * 2) if sites else new)
            means, variances, evidence = self._posterior(sites[0], sites[1], estimate.noise)
            errors = (_dot(means, means) + variances) * energies - 2 * _dot(means, matches)
            noise = (1 + errors.mean((1, 2), keepdim=True)).clamp(_LEAST_NOISE, _MOST_NOISE)
            estimate = Estimate(*_without(means, variances, *sites), noise, estimate.evidence)
        # Each cell's true likelihood takes the place of its Gaussian stand-in.
        (precisions, matches), gains, variances = sites, estimate.gains, estimate.variances
        widths = 1 + precisions * variances
        fits = variances * _dot(matches, matches) + _dot(gains, 2 * matches - precisions * gains)
        logs = self.measured(estimate, known)[4] - fits / widths + widths.log()
        return replace(estimate, evidence=evidence + logs.sum((1, 2)))

    def measured(self, estimate: Estimate, known: Tensor | None) -> tuple[Tensor, ...]:
        """For each cell: its gain's precision and match, y over its mean symbol, that symbol's
        mean energy, and the log-likelihood of y.
        """
        y, gains = self.y, estimate.gains
        weights = (estimate.noise + estimate.variances).reciprocal()
        values = torch.cat([_turned(y, gains), _dot(gains, gains)[None]]).mul_(weights)
        logits = torch.addmm(self.log_shares, self.features, values.flatten(1))
        top = logits.amax(0)
        sums = (odds := logits.sub_(top).clamp_(min=-30).exp_()).sum(0)
        moments = (self.moments @ odds).div_(sums).view(6, *weights.shape)
        matches, energies, received = _turned(y, moments), moments[2], self.received * weights
        slope = torch.addcmul(matches, gains, energies, value=-1).mul_(weights)
        scatter = received * energies - 2 * _dot(values, moments[3:]) + values[2] * moments[5]
        curvature = ((energies - scatter) * weights + _dot(slope, slope)).clamp_(min=0)
        kept = torch.maximum(1 - estimate.variances * curvature, estimate.noise * weights)
        precisions = curvature.div_(kept)
        sites = slope.div_(kept).addcmul_(gains, precisions)
        logs = (top + (sums * weights.flatten()).log()).view(weights.shape) - received
        if known is None:
            return precisions, sites, matches, energies, logs
        sent = planes(known.expand(weights.shape))
        energy, exact = _dot(sent, sent), _turned(y, sent)
        sure = weights.log() - received + 2 * weights * _dot(exact, gains) - values[2] * energy
        told = energy / estimate.noise, exact / estimate.noise, exact, energy, sure
        guessed = precisions, sites, matches, energies, logs
        return tuple(map(torch.where, [energy > 0] * 5, told, guessed))

    def _posterior(
        self, precisions: Tensor, matches: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        sites = precisions, torch.complex(*matches)
        means, variances, evidence = self.prior.posterior(*sites, self.signal(noise))
        return planes(means), variances, evidence

    def signal(self, noise: Tensor) -> Tensor:
        """The scales of the prior: the power that the noise leaves."""
        return (1 - noise[:, 0]) * self.tilts

    def tilt(self, estimate: Estimate, known: Tensor) -> None:
        """Lean each slot's prior to its strong or its weak terms, as far as the evidence does.

        A prior is learned on a range of channels, and most slots are gentler than that.
        """
        (precisions, matches, *_), trials, evidences = self.measured(estimate, known), [], []
        powers = self.prior.powers.flatten()[self.prior.terms]
        for exponent in _TILTS:
            trials.append(powers ** (exponent - 1) * (powers.sum() / (powers**exponent).sum()))
            self.tilts = trials[-1].expand(len(precisions), -1)
            evidences.append(self._posterior(precisions, matches, estimate.noise)[2])
        self.tilts = (torch.stack(evidences, 1).softmax(1) @ torch.stack(trials).log()).exp()


def _without(
    means: Tensor, variances: Tensor, precisions: Tensor, matches: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior of each gain, with its own cell's measurement taken out."""
    scales = (1 - variances * precisions).clamp_(min=0.02).reciprocal_()
    return torch.addcmul(means, variances, matches, value=-1).mul_(scales), variances * scales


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
