import numpy as np
import oracles
import pytest
from scipy.special import logsumexp
from scipy.stats import spearmanr
from support import seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.design.bit_channels import measure_bit_channels
from neuralpolar.evaluation.error_rates import count_errors

BEC = npl.channels.BEC(0.4)


def test_error_probabilities_match_the_erasure_recursion():
    found = measure_bit_channels(
        npl.models.analytic(BEC), Simulation(BEC), 256, "bit_reversed", 5000, seeded()
    )
    exact = oracles.erasure_probabilities(256, 0.4) - np.log(2)
    assert np.exp(found.log_error) == pytest.approx(np.exp(exact), abs=0.015)
    unseen = exact < np.log(1e-6)
    assert unseen.sum() > 50
    assert spearmanr(found.log_error[unseen], exact[unseen]).statistic > 0.98


@pytest.mark.parametrize("k", [30, 100, 200])
def test_low_rate_codes_are_near_the_best_although_no_errors_are_seen(k):
    code = npl.design_code(npl.models.analytic(BEC), BEC, 1024, k, frames=1000)
    exact = oracles.erasure_probabilities(1024, 0.4)
    best = logsumexp(np.sort(exact)[:k])
    assert best < np.log(1e-9)
    assert logsumexp(exact[list(code.info_set)]) < 0.9 * best


def test_a_target_fer_is_met_without_waste():
    channel = npl.channels.Ising()
    model = npl.models.analytic(channel)
    code = npl.design_code(model, channel, 128, target_fer=0.05, frames=5000)
    count = count_errors(npl.Decoder(code, model), Simulation(channel), seeded(1), 10_000, 10_000)
    assert 0.03 < count.fer < 0.055


@pytest.mark.long
def test_a_code_made_for_a_list_beats_the_plain_one_with_that_list():
    channel = npl.channels.AWGN(ebn0_db=3, rate=0.5)
    model = npl.models.analytic(channel)
    codes = (npl.design_code(model, channel, 128, 64, frames=40_000, list_size=L) for L in (1, 8))
    plain, listed = (
        count_errors(npl.Decoder(code, model, 8), Simulation(channel), seeded(1), 30_000, 10**6).fer
        for code in codes
    )
    assert listed < 0.7 * plain


def test_frozen_values_are_zeros_only_where_that_is_safe():
    for channel, zeros in (BEC, True), (npl.channels.AsymmetricErasure(), False):
        code = npl.design_code(npl.models.analytic(channel), channel, 16, 4, frames=10)
        assert (code.frozen_seed is None) == zeros


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": 17}, "more than the block length"),
        ({"k": 12, "crc": "crc6"}, "plus 6 CRC bits"),
        ({}, "exactly one"),
        ({"target_fer": 1e-30}, "cannot be confirmed"),
        ({"target_fer": 1e-30, "method": "erasure"}, "no message bit"),
    ],
)
def test_impossible_requests_name_their_cause(options, cause):
    with pytest.raises(npl.InputError, match=cause):
        npl.design_code(npl.models.analytic(BEC), BEC, 16, frames=100, **options)


def test_a_prediction_comes_with_an_interval_that_holds_the_exact_fer(cli):
    """A repetition code of four bits fails if three flip, and half the time if two do."""
    for p, is_extrapolated in (0.1, False), (1e-4, True):
        exact = p**4 + 4 * p**3 * (1 - p) + 3 * p**2 * (1 - p) ** 2
        run = cli(f"design channel=bsc channel.p={p} code.n=4 code.k=1 out={p}")
        low, high = (result := run.result(str(p)))["predicted_fer_interval"]
        assert low <= exact <= high < max(2 * exact, 1e-5)
        assert result["extrapolated"] == ("extrapolated" in run.out) == is_extrapolated
