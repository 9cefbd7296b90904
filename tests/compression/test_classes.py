"""The pmf quantiser, and classes of information sets."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import circulant
from support import seeded

from neuralpolar.compression import CodeClass, OracleCode, SymbolSource, quantise_pmf
from neuralpolar.compression.classes import dominated_spike


def test_the_quantiser_on_an_example_worked_out_in_fractions():
    found = quantise_pmf([0.07, 0.09, 0.84], beta=2)
    assert (found.order, found.steps) == ((2, 1, 0), (6, 1))
    assert found.pmf == pytest.approx([7 / 96, 9 / 96, 5 / 6])
    assert found.bits == pytest.approx(6 * math.log2(3))
    assert min(quantise_pmf([0, 1, 0]).pmf) > 0


@given(st.sampled_from([2, 3, 5]), st.integers(1, 6), st.integers(0, 999))
def test_the_quantiser_is_within_a_step(q, beta, seed):
    pmf = np.random.default_rng(seed).dirichlet([0.3] * q)
    found = np.array(quantise_pmf(pmf, beta).pmf)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert np.abs(found - pmf).max() <= 1 / (q**beta - 1)


@given(st.sampled_from([3, 5]), st.integers(0, 999))
def test_the_dominated_spike_is_the_pmf_plus_the_least_noise(q, seed):
    pmf = np.random.default_rng(seed).dirichlet([0.5] * q)
    spike = dominated_spike(pmf)
    noise = np.linalg.solve(circulant(pmf), spike)
    assert np.ptp(spike[1:]) == 0
    assert noise.min() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("construction", ["nearest", "dominated"])
@pytest.mark.long
def test_a_class_compresses_a_pmf_that_it_was_not_built_for(construction):
    pmf, codes = [0.1, 0.85, 0.05], CodeClass.design(3, 256, 8, construction=construction)
    source, choice = SymbolSource.memoryless(pmf), codes.choose(pmf)
    code, own = codes.code(quantise_pmf(pmf).pmf, choice), OracleCode.design(source, 256)
    x, _ = source.sample(200, 256, seeded())
    assert code.decompress(words := code.compress(x)).long().equal(x)
    assert codes.lengths(quantise_pmf(pmf).pmf, x)[:, choice] == pytest.approx(words.bits)
    if construction == "nearest":
        assert abs(codes.entropies[choice] - source.entropy) <= math.log2(3) / 16
        assert words.bits.mean() < 1.05 * own.compress(x).bits.mean()
    else:
        assert set(own.info_set) <= set(code.info_set)


@pytest.mark.long
def test_fitted_sets_serve_lopsided_pmfs_better_than_spikes_do():
    spikes, pmf = CodeClass.design(3, 256, 4, 0.3, 1.1), [0.55, 0.44, 0.01]
    fitted = spikes.fitted([[p, 0.99 - p, 0.01] for p in np.linspace(0.5, 0.9, 200)])
    x, _ = SymbolSource.memoryless(pmf).sample(100, 256, seeded(1))
    before, after = (codes.lengths(pmf, x).amin(1).mean() for codes in (spikes, fitted))
    assert after < 0.95 * before
