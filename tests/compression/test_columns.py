"""The column scheme for hidden Markov sources."""

import itertools

import numpy as np
import pytest
import torch
from support import seeded

import neuralpolar as npl
from neuralpolar.compression import CodedOracle, ColumnCode, SymbolSource, learn_source
from neuralpolar.compression.columns import Forecast, KernelNode, column_errors, words_of

BURSTS = SymbolSource.gilbert_elliott()
MOVES, EMISSIONS = (
    np.array([[0.9, 0.1], [0.3, 0.7]]),
    np.array([[0.97, 0.02, 0.01], [0.5, 0.1, 0.4]]),
)
TERNARY = SymbolSource.hidden_markov(MOVES, EMISSIONS)
THREE = [[1, 0, 0], [1, 0, 1], [1, 1, 1]]


def test_the_forward_algorithm_equals_a_sum_over_all_paths():
    def chance(z):
        return sum(
            [0.75, 0.25][path[0]] * MOVES[path[:-1], path[1:]].prod() * EMISSIONS[path, z].prod()
            for path in map(list, itertools.product([0, 1], repeat=len(z)))
        )

    forecast, z = Forecast(TERNARY, (1,)), [2, 0, 0, 1]
    for symbol in z:
        forecast.advance(np.array([symbol]))
    assert forecast.pmfs()[:, 0] == pytest.approx([chance([*z, a]) / chance(z) for a in range(3)])


def posteriors(kernel, pmfs, u, found):
    if len(u) == 1:
        found.append(pmfs.ravel() / pmfs.sum())
        return u[:, None]
    node = KernelNode(words_of(kernel), pmfs)
    for part in u.reshape(kernel.size, -1):
        node.decide(posteriors(kernel, node.pmfs(), part, found))
    return node.word()


@pytest.mark.parametrize(
    "kernel", [npl.Kernel(THREE), npl.Kernel([[1, 2, 0], [1, 0, 1], [2, 1, 1]], 3)]
)
def test_posteriors_of_a_3_by_3_kernel_equal_enumeration(kernel):
    q, found = kernel.q, []
    pmfs = np.random.default_rng(0).dirichlet([1] * q, 9).T
    u = np.array(list(itertools.product(range(q), repeat=9)))
    z = u @ np.kron(kernel.matrix, kernel.matrix) % q
    chances = pmfs[z, range(9)].prod(1)
    assert posteriors(kernel, pmfs[..., None], u[321], found)[:, 0].tolist() == z[321].tolist()
    for i, own in enumerate(found):
        expected = np.bincount(u[:, i], chances * (u[:, :i] == u[321, :i]).all(1))
        assert own == pytest.approx(expected / expected.sum())


def test_preprocessing_with_a_fine_net_equals_enumeration():
    u = np.array(list(itertools.product([0, 1], repeat=9)))
    chances = np.where(u @ np.kron(THREE, THREE) % 2, 0.1, 0.9).prod(1)
    joints = [np.bincount(u[:, : i + 1] @ 2 ** np.arange(i, -1, -1), chances) for i in range(9)]
    source = SymbolSource.memoryless([0.9, 0.1])
    (found,) = column_errors(source, npl.Kernel(THREE), (9, 1), 10, 1000, seeded())
    assert found == pytest.approx([p.reshape(-1, 2).min(1).sum() for p in joints])


@pytest.mark.parametrize(
    ("source", "rows", "kernel"), [(BURSTS, 256, None), (BURSTS, 81, THREE), (TERNARY, 64, None)]
)
def test_the_code_is_linear_and_corrects_the_noise_that_it_compresses(source, rows, kernel):
    code, q = ColumnCode.design(source, rows, 20, kernel, target_fer=0.1), source.q
    noise, _ = source.sample(200, code.n, seeded())
    is_wrong = (code.decompress(code.compress(noise)) != noise).any(1)
    assert 0 < is_wrong.double().mean() < 0.17 and code.rate < 0.8 * np.log2(q)
    message = torch.randint(q, (200, code.message_length), generator=seeded())
    received = (code.encode(message) + noise) % q
    assert code.compress(received).equal(code.compress(noise))
    assert not (code.decode(received) != message).any(1)[~is_wrong].any()


def test_the_state_that_is_carried_saves_rate():
    forgetful = SymbolSource.memoryless([21 / 22, 1 / 22])
    own, other = (ColumnCode.design(source, 256, 16) for source in (BURSTS, forgetful))
    assert own.rate < other.rate - 0.02
    assert ColumnCode.design(BURSTS, 16, 4, plain_columns=1).sent[-1].all()


@pytest.mark.long
def test_zero_error_compression_beats_the_memoryless_limit_with_a_known_or_learned_law():
    training, held_out = BURSTS.sample(2, 2**19, seeded())[0]
    for law in BURSTS, learn_source(training, steps=150):
        code = CodedOracle(law, 4096)
        data = code.compress(held_out)
        assert code.decompress(data, len(held_out)).long().equal(held_out)
        assert 0.2 < 8 * len(data) / len(held_out) < 0.225


def test_bad_arguments_are_named():
    for call, message in [
        (lambda: ColumnCode.design(BURSTS, 16, 4, THREE), "rows=16 is not a power of"),
        (lambda: ColumnCode.design(BURSTS, 16, 4, [[1, 1], [0, 1]]), "does not polarise"),
        (lambda: ColumnCode.design(TERNARY, 16, 4, npl.Kernel()), "the source has 3 symbols"),
        (lambda: ColumnCode.design(BURSTS, 16, 4, npl.Kernel.sparse(16)), "a smaller kernel"),
        (lambda: learn_source([]), "nothing to learn from"),
    ]:
        with pytest.raises(npl.InputError, match=message):
            call()
