"""A Gaussian prior over a gain that changes with time and frequency, and learning it from samples.

The gain is a sum of products of a shape over time and a shape over frequency. Those are the
eigenvectors of its covariance along each axis that stand above the noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.linalg import toeplitz
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.tensors import power

MOST_TERMS = 160
# The entries of the table of all products of two shapes.
_MOST_PRODUCTS = 2**24
# A term with less than this share of the power is lost in single precision.
_WEAKEST = 1e-6
# One with less than this share of a single cell's noise would change next to nothing.
_WORTHWHILE = 0.25
_SAMPLES_FOR_A_LEVEL, _SHAPES_IN_TIME = 1000, 4


@dataclass(frozen=True, eq=False)
class GainPrior:
    """The prior, under which the gain's mean power is one.

    Attributes:
        over_time: ``[symbols, shapes]``.
        over_frequency: ``[carriers, shapes]``, for outputs that are divided by `noise_levels`.
        powers: The variance of each product of the two. Those that are zero are not used.
        noise_levels: ``[carriers]``: the noise's size on each, relative to the usual one.
    """

    over_time: Tensor
    over_frequency: Tensor
    powers: Tensor
    noise_levels: Tensor

    @classmethod
    def of_slots(cls, gains: Tensor) -> "GainPrior | None":
        """From noisy gains ``[slots, symbols, carriers]``. None if they show no pattern."""
        levels = _noise_levels(gains)
        gains, spectra = gains / levels, []
        for rows in gains.mT.flatten(0, 1), gains.flatten(0, 1):
            values, shapes = torch.linalg.eigh(_covariance(rows))
            spectra.append((values, shapes, (rows.shape[1] / len(rows)) ** 0.5))
        # Noise alone gives eigenvalues up to the edge of the Marchenko-Pastur law.
        noise = min(values.median() for values, _, _ in spectra)
        time, frequency = (
            _strongest(shapes, values > noise * (1 + 1.3 * width) ** 2)
            for values, shapes, width in spectra
        )
        powers = power(time.mH @ gains @ frequency.conj()).mean(0) - noise
        powers *= powers > noise * max(_WORTHWHILE, 6 / len(gains) ** 0.5)
        return _pruned(time, frequency, powers, levels) if powers.any() else None

    def to(self, device: torch.device, symbols: int | None = None) -> "GainPrior":
        """The prior on a device, and for the first `symbols` if they are given."""
        arrays = self.over_time[:symbols], self.over_frequency, self.powers, self.noise_levels
        return GainPrior(*(array.to(device) for array in arrays))

    @cached_property
    def terms(self) -> Tensor:
        return self.powers.flatten().nonzero()[:, 0]

    @cached_property
    def _products(self) -> tuple[Tensor, Tensor, Tensor]:
        """The products of each pair of shapes on both axes, and each pair of terms' place."""
        shapes = self.over_time, self.over_frequency
        time, frequency = ((v.conj()[:, :, None] * v[:, None]).flatten(1) for v in shapes)
        rows, columns = self.powers.shape
        a, b = self.terms // columns, self.terms % columns
        places = (a[:, None] * rows + a) * columns**2 + b[:, None] * columns + b
        return time, frequency, places.flatten()

    def reach(self, correlation: float) -> tuple[int, int]:
        """The distances in symbols and in carriers within which gains are that alike."""
        distances = []
        for shapes, axis in (self.over_time, 1), (self.over_frequency, 0):
            weighted = shapes * self.powers.sum(axis).sqrt()
            lags = _correlation(weighted.T, len(shapes)).abs()
            lags = lags / torch.arange(len(shapes), 0, -1, device=lags.device)
            distances.append(int((lags >= correlation * lags[0]).cumprod(0).sum()) - 1)
        return distances[0], distances[1]

    def whitening(self, precisions: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        """W, for which W^H W is the terms' posterior covariance, and what those cost in nats."""
        (time, frequency, places), count = self._products, len(self.terms)
        sizes = (self.powers.flatten()[self.terms] * scales).sqrt()
        by_symbol = precisions @ torch.view_as_real(frequency).flatten(1)
        by_symbol = torch.view_as_complex(by_symbol.unflatten(2, (-1, 2)))
        gram = _along_time(time.T, by_symbol).flatten(1).index_select(1, places)
        gram = gram.view(-1, count, count) * (sizes[:, :, None] * sizes[:, None])
        gram.diagonal(0, 1, 2).mul_(1 + 2e-5).add_(1)  # rounding must not make it indefinite
        root = torch.linalg.cholesky_ex(gram).L
        scaling = sizes.diag_embed().to(root.dtype)
        whitening = torch.linalg.solve_triangular(root, scaling, upper=False)
        return whitening, 2 * root.diagonal(0, 1, 2).real.log().sum(1)

    def posterior(
        self, precisions: Tensor, matches: Tensor, scales: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gain's mean and variance, and the log evidence ``[frames]`` up to a constant.

        Each cell of ``[frames, symbols, carriers]`` has a measurement of the gain, given as its
        precision and as its value times that. Each frame's `scales` multiply the powers.
        """
        (time, frequency, places), frames = self._products, len(matches)
        whitening, cost = self.whitening(precisions, scales)
        sums = _along_time(self.over_time.mH, matches @ self.over_frequency.conj()).flatten(1)
        whitened = (whitening * sums[:, None, self.terms]).sum(2)
        weights = (whitening.conj() * whitened[..., None]).sum(1)
        weights = torch.zeros_like(sums).index_copy_(1, self.terms, weights)
        means = _along_time(self.over_time, weights.view(frames, *self.powers.shape))
        spread = sums.new_zeros(frames, time.shape[1] * frequency.shape[1])
        spread.index_copy_(1, places, (whitening.mH @ whitening).flatten(1))
        spread = _along_time(time.conj(), spread.view(frames, time.shape[1], -1))
        over_frequency = torch.view_as_real(frequency).flatten(1)
        variances = torch.view_as_real(spread).flatten(2) @ over_frequency.T
        return means @ self.over_frequency.T, variances.clamp_(min=0), power(whitened).sum(1) - cost

    def sums_beyond(self, matches: Tensor) -> Tensor:
        """``[frames, symbols + carriers, terms]``: each term's match from a row or a column on."""
        time, frequency = self.over_time.conj(), self.over_frequency.conj()
        a, b = self.terms // self.powers.shape[1], self.terms % self.powers.shape[1]
        rows = (matches @ frequency)[..., b] * time[:, a]
        columns = (matches.mT @ time)[..., a] * frequency[:, b]
        return torch.cat([sums.flip(1).cumsum(1).flip(1) for sums in (rows, columns)], 1)


def _along_time(matrix: Tensor, values: Tensor) -> Tensor:
    """``matrix @ values`` as one product, since many small complex ones are slow."""
    rows = values.mT.reshape(-1, values.shape[1]) @ matrix.T
    return rows.view(len(values), values.shape[2], -1).mT.contiguous()


def prior_of_series(gains: Tensor, weights: Tensor, symbols: int, is_banded: bool) -> GainPrior:
    """The prior from one recording ``[symbols, carriers]``, for tiles of up to `symbols` rows.

    It holds few independent channels, so the prior is widened: its changes around the mean are
    taken to be stationary. With `is_banded`, those on nearby carriers keep their measured
    covariance, which shows the edges of bands that have gains of their own.
    """
    mean = (gains * weights).sum(0) / weights.sum(0).clamp(min=1e-30)
    changes = (gains - mean) * (weights > 0)
    filled = changes / (weights > 0).float().mean(0).clamp(min=1e-3).sqrt()  # for empty cells
    levels = _noise_levels(filled[: len(gains) // 2 * 2].reshape(-1, 2, len(mean)))
    count, carriers = changes.shape
    across = _toeplitz(_correlation(changes / levels, carriers))
    symbols = min(symbols, count)
    lags = _correlation((changes / levels).T, max(2, symbols))
    along = _toeplitz(lags * count / (count - torch.arange(len(lags), device=lags.device)))
    noise = min(torch.linalg.eigvalsh(matrix).median() for matrix in (across, along))
    total = (lags[0].real - noise).clamp(min=1e-30)
    if lags[1].abs() < 0.5 * total and total > noise / 4:  # symbols tell nothing of each other
        symbols = 1

    lag = _correlation(changes if symbols == 1 else _tapered(changes), carriers)
    lag[0] = (lag[0].real - noise * levels.square().mean()).clamp(min=1e-30)
    across = _toeplitz(lag) / (levels[:, None] * levels)
    if is_banded:
        across = _covariance(changes / levels) * _toeplitz(lag / lag[0]).abs().clamp(max=1)
        across.diagonal().sub_(noise)
    values, frequency = torch.linalg.eigh(across)
    frequency = _strongest(frequency, values > 3 * noise / count**0.5)
    while True:  # a tile is short enough for a few shapes to hold its changes
        shares, time = torch.linalg.eigh(along[:symbols, :symbols])
        shares = ((shares - noise) / total).clamp(min=1e-4)
        if symbols <= 8 or total < noise / 10 or shares[:-_SHAPES_IN_TIME].sum() < 0.01 * symbols:
            break
        symbols //= 2
    shares, time = shares[-_SHAPES_IN_TIME:], time[:, -_SHAPES_IN_TIME:]
    powers = shares[:, None] * (values[-frequency.shape[1] :].clamp(min=0) * symbols / shares.sum())
    powers *= powers > noise * _WORTHWHILE

    steady = time.new_full((symbols, 1), symbols**-0.5)
    size = torch.linalg.vector_norm(mean := mean / levels).clamp(min=1e-15)
    time, frequency = torch.cat([time, steady], 1), torch.cat([frequency, mean[:, None] / size], 1)
    powers = pad(powers, (0, 1, 0, 1))
    powers[-1, -1] = symbols * size**2
    return _pruned(time, frequency, powers, levels)


def stationary_shapes(gains: Tensor) -> tuple[Tensor, Tensor, float]:
    """The shapes over frequency that hold such gains at any phase, their powers, and the noise."""
    powers, shapes = torch.linalg.eigh(_toeplitz(_correlation(_tapered(gains), gains.shape[1])))
    steps = power(gains.diff(dim=0)).median() / (2 * math.log(2))
    noise = max(float(min(powers.median(), steps)), 1e-9)
    shapes = _strongest(shapes, powers > 1.5 * noise)
    return shapes, (powers[-shapes.shape[1] :] - noise).clamp(min=noise), noise


def _covariance(rows: Tensor) -> Tensor:
    return rows.T @ rows.conj() / len(rows)


def _correlation(rows: Tensor, lags: int) -> Tensor:
    """The autocorrelation, tapered by the share of pairs at each lag to stay positive definite."""
    spectra = power(torch.fft.fft(rows, 2 * rows.shape[1])).mean(0)
    return torch.fft.ifft(spectra)[:lags] / rows.shape[1]


def _tapered(rows: Tensor) -> Tensor:
    """The rows in a sine window. The band's sharp edges would spread each echo over many delays."""
    window = torch.linspace(0, math.pi, rows.shape[1] + 2, device=rows.device)[1:-1].sin()
    return rows * window / window.square().mean().sqrt()


def _toeplitz(lags: Tensor) -> Tensor:
    return torch.from_numpy(toeplitz(lags.numpy()))


def _strongest(shapes: Tensor, is_kept: Tensor) -> Tensor:
    most = min(MOST_TERMS, int((_MOST_PRODUCTS / len(shapes)) ** 0.5))
    return shapes[:, -max(1, min(most, int(is_kept.sum()))) :]


def _noise_levels(gains: Tensor) -> Tensor:
    """Each carrier's noise, from what changes fastest. All but outliers are pooled."""
    carriers = gains.shape[2]
    if gains.shape[1] < 2 or carriers < 2:
        return gains.real.new_ones(carriers)
    fastest = torch.linalg.eigh(_covariance(gains.mT.flatten(0, 1))).eigenvectors[:, :1]
    noise = power(fastest.mH @ gains).mean((0, 1))
    reach = min(carriers - 1, _SAMPLES_FOR_A_LEVEL // (2 * len(gains)))
    pooled = pad(noise[None], (reach, reach), "reflect")[0].unfold(0, 2 * reach + 1, 1).median(1)[0]
    noise = torch.where(noise > pooled * (1 + 6 / len(gains) ** 0.5) ** 2, noise, pooled)
    shares = (noise / noise.median().clamp(min=1e-30)).clamp(min=1e-2)
    return torch.where((shares - 1).abs() > 0.2, shares, 1).sqrt()


def _pruned(time: Tensor, frequency: Tensor, powers: Tensor, levels: Tensor) -> GainPrior:
    ranked = powers.flatten().sort(descending=True).values
    least = max(ranked[min(MOST_TERMS, len(ranked)) - 1], _WEAKEST * ranked.sum())
    powers = powers * (powers >= least)
    rows, columns = powers.any(1), powers.any(0)
    powers = powers[rows][:, columns] * (len(time) * len(frequency) / powers.sum())
    return GainPrior(time[:, rows], frequency[:, columns], powers, levels)
