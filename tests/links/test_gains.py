"""The estimate of a slot's gains, against dense formulas and against the gains themselves."""

import pytest
import torch
from support import seeded

import neuralpolar as npl
from neuralpolar.equalisers.regression import Regression
from neuralpolar.links.ofdm.adaptive import constellation
from neuralpolar.links.ofdm.gains import GainEstimator
from neuralpolar.links.ofdm.prior import GainPrior


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=seeded(seed))


def some_prior(symbols=5, carriers=12):
    shapes = (torch.linalg.qr(gaussian(size, 3, seed=size)).Q for size in (symbols, carriers))
    powers = torch.tensor([[0.0, 1, 2], [0, 0, 4], [3, 10, 40]])
    return GainPrior(*shapes, powers, torch.ones(carriers))


def drawn(prior, count):
    weights = gaussian(count, 3, 3, seed=1) * prior.powers.sqrt()
    return prior.over_time @ weights @ prior.over_frequency.T


def covariance(prior):
    basis = torch.kron(prior.over_time.contiguous(), prior.over_frequency.contiguous())
    return (basis * prior.powers.flatten()) @ basis.mH


def test_the_posterior_is_that_of_the_dense_gaussian():
    prior, values = some_prior(), gaussian(2, 5, 12)
    precisions = 0.1 + 3 * torch.rand(2, 5, 12, generator=seeded())
    means, variances, evidence = prior.posterior(precisions, precisions * values, torch.ones(2, 1))
    for frame, (weights, seen) in enumerate(
        zip(precisions.flatten(1), values.flatten(1), strict=True)
    ):
        total = (before := covariance(prior)) + (1 / weights).diag()
        gain = before @ total.inverse()
        assert torch.allclose(means[frame].flatten(), gain @ seen, atol=2e-3)
        assert torch.allclose(
            variances[frame].flatten(), (before - gain @ before).diag().real, atol=2e-3
        )
        alone = -(weights * seen.abs() ** 2).sum() + weights.log().sum()
        joint = -(seen.conj() @ total.inverse() @ seen).real - total.slogdet()[1]
        assert evidence[frame].item() == pytest.approx((joint - alone).item(), abs=0.02)


def test_a_prior_is_learned_from_noisy_gains():
    prior = some_prior()
    found = GainPrior.of_slots(drawn(prior, 4000) + gaussian(4000, 5, 12, seed=2))
    error = torch.linalg.matrix_norm(covariance(found) - covariance(prior))
    assert error < 0.1 * torch.linalg.matrix_norm(covariance(prior)) and len(found.terms) <= 7
    assert GainPrior.of_slots(gaussian(4000, 5, 12)) is None


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_decisions_improve_on_the_pilots_and_the_noise_is_found(unit):
    prior, points = some_prior(), constellation(2).points.cfloat()
    gains, x = drawn(prior, 300), points[torch.randint(4, (300, 5, 12), generator=seeded())]
    y = unit * (gains * x + 0.15 * gaussian(300, 5, 12, seed=3))
    estimator, known = GainEstimator(prior, y, points), x * (torch.arange(5) % 4 == 0)[:, None]
    first = estimator.from_known(known)
    second, scale = estimator.refined(first, known), estimator.unit / unit
    errors = [
        (torch.complex(*own.gains) * scale - gains).abs().square().median()
        for own in (first, second)
    ]
    assert errors[1] < 0.6 * errors[0]
    assert (second.noise * scale**2).median().item() == pytest.approx(0.15**2, rel=0.1)


def test_a_regression_on_some_columns_is_least_squares():
    rows = gaussian(500, 6).to(torch.cdouble)
    fit, used = Regression.of(rows.split(77), 2, 0), [0, 2, 3]
    taps = torch.linalg.lstsq(rows[:, used], rows[:, 4:]).solution
    left = rows[:, 4:] - rows[:, used] @ taps
    torch.testing.assert_close(fit.taps(used)[used], taps)
    torch.testing.assert_close(fit.errors(used), left.mH @ left / 500)
    windows = rows[:, :4], torch.arange(500)
    first = Regression.of_windows(*windows, rows[:, 4:], 0)
    second = Regression.of_windows(*windows, 2j * rows[:, 4:], 0, first)
    torch.testing.assert_close(second.taps(used)[used], 2j * taps, atol=1e-5, rtol=0)  # a ridge
    torch.testing.assert_close(second.taps(used), 2j * first.taps(used))


def test_the_simulated_slots_have_unit_power_and_the_stated_noise():
    sent = torch.ones(2000, 4, 16, dtype=torch.cfloat)
    clean, noisy = (
        npl.channels.Multipath(4, 16, pilots=None, noise_var=own) for own in (1e-9, 0.5)
    )
    gains = clean.propagate(sent, seeded())
    assert torch.allclose(gains.abs().square().mean((1, 2)), torch.ones(2000), atol=1e-3)
    assert (noisy.propagate(sent, seeded()) - gains).var().item() == pytest.approx(0.5, rel=0.02)
