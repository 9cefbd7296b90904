"""Sparse generators, against the paper's Algorithm 1 and against enumeration."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import all_words, generator_matrix
from support import agrees, bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, BEC, BSC, Ising
from neuralpolar.channels.sources import Simulation
from neuralpolar.design.bit_channels import measure_bit_channels
from neuralpolar.design.constructions import erasure_recursion
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.models import LLR, analytic


def split(bound, column):
    """Algorithm 1."""
    if sum(column) <= bound:
        return [column] if any(column) else []
    half = len(column) // 2
    tails = [(0,) * half + part for part in split(bound, column[half:])]
    return tails + [part + (0,) * half for part in split(bound, column[:half])]


def full_code(n, *options):
    return npl.PolarCode(n, range(n), wrapping=npl.Splitting(*options))


def columns(matrix):
    return sorted(map(tuple, np.asarray(matrix).T.tolist()))


def test_the_papers_examples():
    pieces = [(0, 0, 0, 0, 0, 0, 1, 1), (0, 0, 0, 0, 1, 1, 0, 0)]
    assert split(2, (0, 0, 0, 0, 1, 1, 1, 1)) == pieces
    assert set(pieces) <= set(columns(full_code(8, 2).generator_matrix().toarray()))
    for n, bound, length in (8, 4, 9), (1024, 64, 1364), (1024, 256, 1037), (1024, 1024, 1024):
        code = full_code(n, bound)
        assert (
            code.length == code.generator_matrix().shape[1] == len(code.encode(bits(n))) == length
        )


@given(st.integers(0, 7), st.integers(1, 140))
def test_the_encoder_multiplies_by_the_matrix_of_algorithm_1(stages, bound):
    n, u = 2**stages, bits(5, 2**stages, seed=bound)
    code = full_code(n, bound)
    matrix, plain = code.generator_matrix().toarray(), generator_matrix(n, "natural")
    assert columns(matrix) == sorted(p for column in columns(plain) for p in split(bound, column))
    assert matrix.sum(0).max() <= bound
    assert code.encode(u).tolist() == (u.numpy() @ matrix % 2).tolist()


@given(st.integers(0, 6), st.integers(1, 70))
def test_the_bound_of_adrs_counts_bits_of_u_and_not_the_noise(stages, bound):
    n, u = 2**stages, bits(5, 2**stages, seed=bound)
    code = full_code(n, bound, "adrs")
    matrix = code.generator_matrix().toarray()
    noise = code.encode(0 * u, generator=seeded())
    assert (code.encode(u, generator=seeded()) ^ noise).tolist() == (
        u.numpy() @ matrix % 2
    ).tolist()
    assert matrix.sum(0).max() <= bound
    assert [c for c in columns(matrix) if any(c)] == columns(full_code(n, bound).encode(np.eye(n)))
    assert full_code(n, bound, "adrs", "frozen").encode(u).equal(full_code(n, bound).encode(u))


def noise_words(code):
    """Every word that the noise alone can make."""
    return np.unique(code.encode(torch.zeros(4000, code.k), generator=seeded()).numpy(), axis=0)


@pytest.mark.parametrize("options", [(1,), (2,), (4,), (2, "kernel"), (4, "adrs"), (2, "adrs")])
def test_posteriors_equal_enumeration(options):
    code, u = full_code(8, *options), all_words(8)
    noise = noise_words(code).astype(int)
    sent = (u @ code.generator_matrix().toarray() % 2)[:, None] ^ noise
    logits = torch.randn(code.length, generator=seeded(), dtype=torch.float64)
    weights, true = np.exp(sent @ logits.numpy()).sum(1), u[77]
    agree = [weights * (u[:, :i] == true[:i]).all(1) for i in range(8)]
    x = true @ generator_matrix(8, "bit_reversed") % 2
    found = npl.posteriors(LLR(), x, logits, wrapping=code.wrapping).sigmoid()
    assert found.tolist() == pytest.approx([w @ u[:, i] / w.sum() for i, w in enumerate(agree)])


@pytest.mark.parametrize(("n", "bound", "length"), [(8, 4, 10), (4, 1, 16)])
def test_adrs_bit_channels_equal_the_plain_codes(n, bound, length):
    def laws(code):
        """For each u_i, P(|logit| < t) over all patterns of flips; they do not depend on u."""
        found, weights = [], []
        for flips in torch.arange(2**code.length).split(2**16):
            y = flips[:, None] >> torch.arange(code.length) & 1
            logits = npl.posteriors(analytic(BSC(0.2)), 0 * y[:, :n], y, wrapping=code.wrapping)
            found.append(logits.numpy())
            weights.append((0.25 ** y.sum(1).double() * 0.8**code.length).numpy())
        logits, weight = np.concatenate(found), np.concatenate(weights)
        return np.array([weight @ (logits < t + 0.0123) for t in np.arange(-12, 12, 1.5)])

    code = full_code(n, bound, "adrs")
    assert code.length == length
    assert laws(code) == pytest.approx(laws(npl.PolarCode(n, range(n))), abs=1e-12)


@given(st.integers(0, 9), st.integers(1, 300), st.floats(0.01, 0.99))
def test_no_drs_bit_channel_is_worse_on_erasures(stages, bound, p):
    plain = erasure_recursion(BEC(p), 2**stages).log_error
    own = erasure_recursion(BEC(p), 2**stages, npl.Splitting(bound)).log_error
    assert (own <= plain + 1e-9).all()


@pytest.mark.parametrize("options", [(8,), (8, "kernel"), (8, "adrs"), (8, "adrs", "frozen")])
def test_simulation_agrees_with_the_computed_erasure_probabilities(options):
    channel, wrapping, frames = BEC(0.5), npl.Splitting(*options), 20_000
    found = measure_bit_channels(
        analytic(channel), Simulation(channel), 64, "bit_reversed", frames, seeded(), None, wrapping
    )
    expected = erasure_recursion(channel, 64, wrapping).information
    assert found.information == pytest.approx(expected, abs=4 * 0.5 / math.sqrt(frames))


def test_adrs_has_the_plain_codes_fer_and_frozen_noise_no_higher():
    channel = AWGN(ebn0_db=2, rate=0.5)
    model = analytic(channel)
    info_set = npl.design_code(model, channel, 1024, 512, method="gaussian").info_set
    plain, noisy, frozen = (
        count_errors(
            npl.Decoder(code, model), Simulation(channel), seeded(seed), 10_000, 10**9, True
        )
        for seed, own in enumerate([None, ("adrs",), ("adrs", "frozen")])
        for code in [npl.PolarCode(1024, info_set, wrapping=own and npl.Splitting(64, *own))]
    )
    assert agrees(noisy, plain.frame_errors, plain.frames)
    assert frozen.fer < plain.fer


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("options", [(1,), (4,), (4, "kernel")])
def test_a_full_list_is_maximum_likelihood_and_sc_follows_the_posteriors(options, backend):
    code = npl.PolarCode(16, [3, 7, 10, 13, 15], wrapping=npl.Splitting(*options))
    logits = torch.randn(40, code.length, generator=seeded())
    scores = logits @ code.encode(all_words(5)).float().T
    assert (
        npl.Decoder(code, LLR(), 32, backend)(logits).tolist()
        == all_words(5)[scores.argmax(1)].tolist()
    )
    message = npl.Decoder(code, LLR(), 1, backend)(logits)
    x = npl.PolarCode(16, code.info_set).encode(message)
    found = npl.posteriors(LLR(), x, logits, wrapping=code.wrapping)[:, code.info_set]
    assert (found > 0).equal(message.bool())


def test_bad_settings_are_named():
    code = npl.PolarCode(8, [7], wrapping=npl.Splitting(2))
    for call, message in [
        (lambda: npl.Splitting(0), "max_column_weight=0 is out of range"),
        (lambda: npl.Splitting(2.5), "not a whole number"),
        (lambda: npl.Splitting(4, "naive"), "scheme='naive' is unknown"),
        (lambda: npl.Splitting(4, "drs", "frozen"), "is for scheme=adrs"),
        (lambda: full_code(2**16, 1), "more than the 16777216"),
        (lambda: npl.Decoder(code, analytic(Ising())), "memoryless decoder"),
        (lambda: npl.Decoder(code, npl.models.memoryless(Ising())), "Ising has memory"),
        (lambda: npl.design_code(LLR(), Ising(), 8, 1, wrapping=code.wrapping), "Ising has memory"),
    ]:
        with pytest.raises(npl.InputError, match=message):
            call()


@pytest.mark.parametrize("size", [2, 4, 32])
def test_a_list_keeps_frames_apart_behind_a_split_node_that_is_all_frozen(size):
    code = npl.PolarCode(16, [11, 13, 14, 15], wrapping=npl.Splitting(4))
    message = bits(20, 4)
    assert (
        npl.Decoder(code, npl.models.LLR(), size)(2.0 * code.encode(message) - 1) == message
    ).all()
