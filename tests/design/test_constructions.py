"""Designs by formula, against enumeration and AFF3CT's curves."""

import itertools

import numpy as np
import pytest
import torch
from support import agrees, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.design.constructions import (
    density_evolution,
    erasure_recursion,
    gaussian_approximation,
)
from neuralpolar.evaluation.error_rates import count_errors


def test_the_erasure_recursion_equals_enumeration():
    erased = torch.tensor(list(itertools.product([0, 1], repeat=8)))
    model = npl.models.analytic(npl.channels.BEC(0.3))
    unknown = npl.posteriors(model, torch.zeros_like(erased), 2 * erased).abs() < 1
    weights = 0.3 ** erased.sum(1).double() * 0.7 ** (8 - erased.sum(1)).double()
    found = erasure_recursion(npl.channels.BEC(0.3), 8)
    np.testing.assert_allclose(2 * np.exp(found.log_error), weights @ unknown.double())


def test_the_gaussian_approximation_keeps_the_channels_capacity_and_stays_finite():
    channel = npl.channels.AWGN(0.5)
    assert gaussian_approximation(channel, 1).information == pytest.approx(0.7216, abs=3e-4)
    long = gaussian_approximation(channel, 2**16)
    assert np.isfinite(long.log_error).all()
    assert long.information.mean() == pytest.approx(0.7216, abs=0.01)


def test_the_reed_muller_rule_gives_the_known_distance():
    channel = npl.channels.BSC()
    code = npl.design_code(npl.models.analytic(channel), channel, 32, 6, method="reed_muller")
    words = code.encode(list(itertools.product([0, 1], repeat=6)))
    assert sorted(set(words.sum(1).tolist())) == [0, 16, 32]


@pytest.mark.parametrize(("ebn0_db", "errors", "frames"), [(2.5, 507, 2021), (4.0, 502, 27655)])
def test_aff3cts_gaussian_curve(ebn0_db, errors, frames):
    channel = npl.channels.AWGN(ebn0_db=ebn0_db, rate=0.75)
    model = npl.models.memoryless(channel, "minsum")
    decoder = npl.Decoder(npl.design_code(model, channel, 128, 96, method="gaussian"), model)
    assert agrees(count_errors(decoder, Simulation(channel), seeded(), 10**5, 2000), errors, frames)


@pytest.mark.parametrize(("p", "errors", "frames"), [(0.4, 502, 1738), (0.35, 501, 21920)])
def test_aff3cts_erasure_curve(p, errors, frames):
    channel = npl.channels.BEC(p)
    model = npl.models.analytic(channel)
    decoder = npl.Decoder(npl.design_code(model, channel, 1024, 512, method="erasure"), model)
    assert agrees(
        count_errors(decoder, Simulation(channel), seeded(), 40_000, 2000), errors, frames
    )


@pytest.mark.long
def test_density_evolution_is_exact_on_erasures_and_predicts_the_fer_on_awgn():
    erasures = npl.channels.BEC(0.3)
    found, exact = density_evolution(erasures, 64), erasure_recursion(erasures, 64)
    np.testing.assert_allclose(found.log_error, exact.log_error, rtol=1e-6)
    channel = npl.channels.AWGN(0.5)
    found, model = density_evolution(channel, 256), npl.models.analytic(channel)
    assert found.information.mean() == pytest.approx(0.7216, abs=3e-4)
    code = npl.design_code(model, channel, 256, 128, method="density_evolution")
    count = count_errors(npl.Decoder(code, model), Simulation(channel), seeded(), 10**5, 1000)
    assert count.fer == pytest.approx(found.frame_error_rates(found.best_first())[128], rel=0.25)
