"""Estimating a slot's gains and its noise from a prior, the known symbols and soft decisions.

The method is expectation propagation. Each cell gives a Gaussian measurement of its gain, and the
prior joins those. A cell is demapped with what all the *others* say of its gain, so a wrong
decision does not confirm itself.

Complex values are held as ``[2, ...]``, their real and imaginary parts, which is twice as fast.
"""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralpolar.links.ofdm.prior import GainPrior
from neuralpolar.tensors import power

ROUNDS = 6
# As shares of the received power. A weaker signal's estimate would collapse to nothing.
_LEAST_NOISE, _MOST_NOISE = 1e-5, 0.88
_DAMPING = 0.15
_TILTS = (0.8, 1.0, 1.5, 2.2)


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
