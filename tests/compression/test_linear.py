"""Source codes on the walks, against enumeration."""

import itertools
import math
from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import seeded

import neuralpolar as npl
from neuralpolar.compression import CodedOracle, OracleCode, SymbolSource, SyndromeCode
from neuralpolar.compression.model import SymbolModel
from neuralpolar.design.densities import evolve

TERNARY = SymbolSource.memoryless([0.84, 0.09, 0.07])


def random_source(q, sides, states, seed=0):
    weights = np.random.default_rng(seed).dirichlet([0.5] * q * sides * states, states)
    return SymbolSource(weights.reshape(states, q, sides, states))


def transformed(x, q):
    stages = x.shape[1].bit_length() - 1
    order = [int(f"{i:0{stages}b}"[::-1], 2) for i in range(x.shape[1])]
    return x[:, order] @ reduce(np.kron, [np.array([[1, 0], [1, 1]])] * stages) % q


def enumerated(source, side):
    """Every x, its u, and P(x, side)."""
    x = np.array(list(itertools.product(range(source.q), repeat=len(side))))
    beliefs, table = np.full((len(x), source.states), 1 / source.states), source.table.numpy()
    for symbols, y in zip(x.T, side, strict=True):
        beliefs = np.einsum("ws,swt->wt", beliefs, table[:, symbols, y])
    return x, transformed(x, source.q), beliefs.sum(1)


@pytest.mark.parametrize(("q", "n"), [(2, 8), (3, 8), (5, 4)])
@pytest.mark.parametrize("states", [1, 2])
def test_posteriors_equal_enumeration(q, n, states):
    source = random_source(q, 3, states)
    x, side = source.sample(1, n, seeded())
    _, u, chances = enumerated(source, side[0].tolist())
    true, weights = SymbolModel(source).leaves(x, side)
    assert true.T.tolist() == transformed(x.numpy(), q).tolist()
    for i, found in enumerate(weights[:, 0]):
        expected = np.bincount(u[:, i], chances * (u[:, :i] == true[:i, 0].numpy()).all(1))
        assert (found / found.sum()).tolist() == pytest.approx(expected / expected.sum(), rel=1e-4)


@pytest.mark.parametrize("q", [2, 3, 5, 61])
def test_compression_is_linear(q):
    code = SyndromeCode(SymbolSource.memoryless([1 / q] * q), 64, range(0, 64, 3))
    a, b = torch.randint(q, (2, 9, 64), generator=seeded())
    assert code.compress(a).tolist() == transformed(a.numpy(), q)[:, ::3].tolist()
    mixed = (2 * code.compress(a).long() + code.compress(b)) % q
    assert code.compress((2 * a + b) % q).long().equal(mixed)


@pytest.mark.parametrize("states", [1, 2])
def test_a_full_list_finds_the_likeliest_word_with_the_syndrome(states):
    source, sent = random_source(3, 2, states), [0, 1, 2, 4, 7]
    code, (x, side) = SyndromeCode(source, 8, sent, 27), source.sample(10, 8, seeded())
    syndromes = code.compress(x)
    for syndrome, found, y in zip(syndromes, code.decompress(syndromes, side), side, strict=True):
        words, u, chances = enumerated(source, y.tolist())
        fitting = chances * (u[:, sent] == syndrome.numpy()).all(1)
        assert fitting[(words == found.numpy()).all(1)] == pytest.approx(fitting.max(), rel=1e-4)


@pytest.mark.parametrize(("q", "n"), [(2, 8), (3, 4), (5, 4)])
def test_density_evolution_with_enough_masses_equals_enumeration(q, n):
    source = random_source(q, 1, 1)
    _, u, chances = enumerated(source, [0] * n)
    joints = [np.bincount(u[:, : i + 1] @ q ** np.arange(i, -1, -1), chances) for i in range(n)]
    found = evolve(source.table[0, :, :, 0].numpy(), n, 64)
    assert found.entropy.cumsum() == pytest.approx([-p @ np.log2(p) for p in joints], rel=1e-5)
    assert found.error == pytest.approx(
        [1 - p.reshape(-1, q).max(1).sum() for p in joints], rel=1e-4
    )


@pytest.mark.parametrize("source", [TERNARY, random_source(2, 40, 1), random_source(5, 2, 1)])
def test_designed_entropies_sum_to_the_sources_and_predict_the_errors(source):
    found = evolve(source.table[0, :, :, 0].numpy(), 256)
    assert found.entropy.sum() == pytest.approx(256 * source.entropy, rel=1e-4)
    u, weights = SymbolModel(source).leaves(*source.sample(2000, 256, seeded()))
    wrong = (weights.argmax(2) != u).double().mean(1).numpy()
    assert np.abs(wrong - found.error).mean() < 0.02


def test_a_design_meets_its_target_and_a_list_does_better():
    code = SyndromeCode.design(TERNARY, 256, target_fer=0.2)
    x, _ = TERNARY.sample(1000, 256, seeded())
    plain, listed = (
        (own.decompress(own.compress(x)) != x).any(1).double().mean()
        for own in (code, SyndromeCode(TERNARY, 256, code.info_set, 4))
    )
    assert 0.1 < plain < 0.25 and listed < plain / 2


@given(
    st.sampled_from([2, 3, 5]), st.integers(0, 5), st.sampled_from([1, 2, 7]), st.integers(0, 99)
)
def test_the_oracle_returns_any_input_whatever_the_source_and_the_set(q, stages, size, seed):
    source, n = random_source(q, 2, 1 + seed % 2, seed), 2**stages
    code = OracleCode(source, n, torch.randperm(n, generator=seeded(seed))[: seed % n], size)
    x, side = (torch.randint(top, (2, 3, n), generator=seeded(seed)) for top in (q, 2))
    words = code.compress(x, side)
    assert code.decompress(words, side).long().equal(x)
    symbols = 6 * (seed % n + math.log(size, q)) + len(words.oracle) * (math.log(n, q) + 1)
    assert words.bits.sum() == pytest.approx(symbols * math.log2(q))


def test_a_list_calls_on_the_oracle_less_often():
    plain, (x, _) = OracleCode.design(TERNARY, 512), TERNARY.sample(60, 512, seeded())
    listed = OracleCode(TERNARY, 512, plain.info_set, 8)
    assert len(listed.compress(x).oracle) < 0.8 * len(plain.compress(x).oracle)
    assert TERNARY.entropy < plain.compress(x).bits.mean() / 512 < TERNARY.entropy + 0.15


@given(st.sampled_from([2, 3, 6, 256]), st.integers(0, 300), st.integers(0, 99))
def test_the_coded_oracle_returns_any_sequence_with_the_same_bytes_on_both_backends(q, size, seed):
    source = random_source(q, 2, 1 + seed % 5 * (q < 6), seed)
    x, side = (torch.randint(top, (size,), generator=seeded(seed)) for top in (q, 2))
    fast, plain = (CodedOracle(source, 8, backend) for backend in ("auto", "torch"))
    data = fast.compress(x, side)
    assert plain.compress(x, side) == data
    assert all(code.decompress(data, size, side).long().equal(x) for code in (fast, plain))


@pytest.mark.parametrize("pmf", [[0.0077, 0.7476, 0.0675, 0.0623, 0.0924, 0.0225], [0.99, 0.01]])
def test_the_coded_oracle_spends_the_sequences_own_information(pmf):
    source = SymbolSource.memoryless(pmf)
    x = source.sample(1, 20_000, seeded())[0][0]
    assert sum(level.entropy for level in source.levels()) == pytest.approx(source.entropy)
    assert 8 * len(CodedOracle(source).compress(x)) == pytest.approx(-np.log2(pmf)[x].sum(), abs=24)


@pytest.mark.parametrize("states", [1, 3])
def test_decisions_do_not_depend_on_the_backend_or_the_batch(states):
    """The sent set is far too small, so the decisions hang on near-ties."""
    source = random_source(2, 2, states)
    code, (x, side) = SyndromeCode(source, 256, range(40)), source.sample(37, 256, seeded())
    syndromes = code.compress(x)
    found = code.decompress(syndromes, side)
    assert not found.equal(x.to(found.dtype))
    assert code.decompress(syndromes, side, "torch").equal(found)
    assert code.decompress(syndromes[5], side[5], "torch").equal(found[5])


def test_bad_arguments_are_named():
    six, joint = SymbolSource.memoryless([1 / 6] * 6), random_source(2, 2, 1)
    for call, message in [
        (lambda: SymbolSource.memoryless([0.5, 0.6]), "pmf sums to 1.1"),
        (lambda: SymbolSource([[1, 0]]), "table has shape"),
        (lambda: SymbolSource.hidden_markov([[1]], [[0.5, 0.4]]), r"emissions\[0\]"),
        (lambda: SyndromeCode(six, 8, []), "symbols=6 is not a prime"),
        (lambda: SyndromeCode.design(TERNARY, 8), "exactly one of k and target_fer"),
        (lambda: SyndromeCode(TERNARY, 2, [0]).compress([0, 3]), "x holds 3; use 0 to 2"),
        (lambda: SyndromeCode(TERNARY, 2, [0]).compress([0, 0.5]), "x holds 0.5"),
        (lambda: SyndromeCode(joint, 2, [0]).decompress([1]), "pass it as side="),
        (lambda: CodedOracle(joint).compress([0, 1], [0]), "side has shape"),
        (lambda: CodedOracle(random_source(4, 1, 2)), "with memory needs a prime"),
    ]:
        with pytest.raises(npl.InputError, match=message):
            call()
