"""Deletions and insertions, against sums over every input and every pattern of events."""

import itertools
from collections import defaultdict
from functools import cache

import numpy as np
import pytest
import torch
from oracles import all_words, generator_matrix
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels import Deletion, InsertionDeletion
from neuralpolar.channels.sources import Samples
from neuralpolar.deletion import drift_band
from neuralpolar.evaluation.information_rate import cross_entropy
from neuralpolar.models import NeuralDrift, Segmented, analytic

CHAIN = npl.InputProcess([[[0.6, 0.1], [0.1, 0.2]], [[0.05, 0.15], [0.3, 0.5]]])


@pytest.fixture(params=["few frames", "many frames"])
def either_band(request, monkeypatch):
    """Large batches take the band a few steps at a time, and its sections from a kernel."""
    if request.param == "many frames":
        monkeypatch.setattr(drift_band, "is_bulk", lambda _: True)
        monkeypatch.setattr(drift_band, "_FLOATS_IN_CACHE", 200)


def guarded(x, n0, xi):
    if len(x) <= 2**n0:
        return tuple(x)
    half, zeros = len(x) // 2, int(2 ** ((1 - xi) * (np.log2(len(x)) - 1)))
    return guarded(x[:half], n0, xi) + (0,) * zeros + guarded(x[half:], n0, xi)


@cache
def outputs_of(sent, insertion, deletion, substitution):
    """P(y | sent) for every y."""
    if not sent:
        return {(): 1.0}
    added = {(): 1 - insertion, (0,): insertion / 2, (1,): insertion / 2}
    own = {(): deletion, sent[:1]: (1 - deletion) * (1 - substitution)}
    own[(1 - sent[0],)] = (1 - deletion) * substitution
    law = defaultdict(float)
    rest = outputs_of(sent[1:], insertion, deletion, substitution)
    for (a, p), (b, q) in itertools.product(added.items(), own.items()):
        for c, r in rest.items() if p * q else ():
            law[a + b + c] += p * q * r
    return dict(law)


def prior(x, process, block):
    if process is None:
        return 1.0
    table = np.array(process.table)
    chains = ([np.eye(2), *(table[:, bit] for bit in part)] for part in np.reshape(x, (-1, block)))
    return np.prod([np.linalg.multi_dot(chain).sum() for chain in chains])


def enumerated(weights, x):
    """P(u_i = 1 | the true bits before it), from a weight for each of `all_words`."""
    matrix = generator_matrix(len(x), "bit_reversed")
    u, true = all_words(len(x)) @ matrix % 2, np.array(x) @ matrix % 2
    agree = [weights * (u[:, :i] == true[:i]).all(1) for i in range(len(x))]
    return [own @ u[:, i] / own.sum() for i, own in enumerate(agree)]


def words(y):
    return [tuple(int(value) for value in row if value >= 0) for row in y]


@pytest.mark.parametrize("process", [None, CHAIN], ids=["uniform", "chain"])
@pytest.mark.parametrize(
    "n, n0, law",
    [(n, n0, (0, 0.25, 0)) for n, n0 in [(1, 0), (2, 0), (4, 2), (8, 3), (8, 2), (8, 1)]]
    + [(4, 1, (0.2, 0.15, 0.1)), (4, 2, (0.2, 0.15, 0.1))],
)
@pytest.mark.usefixtures("either_band")
def test_posteriors_equal_enumeration(n, n0, law, process):
    channel, bands, x = InsertionDeletion(*law), npl.GuardBands(n0, 0.3), bits(12, n)
    y = channel([guarded(row, n0, 0.3) for row in x.tolist()], seeded(1))
    model, inputs = analytic(channel, process), all_words(n).tolist()
    found = npl.posteriors(model, x, y.double(), wrapping=bands if 2**n0 < n else None).sigmoid()
    laws = [outputs_of(guarded(word, n0, 0.3), *law) for word in inputs]
    priors = np.array([prior(word, process, 2**n0) for word in inputs])
    for row, word, got in zip(x.tolist(), words(y), found.numpy(), strict=True):
        weights = priors * [own.get(word, 0) for own in laws]
        assert got == pytest.approx(enumerated(weights, row), abs=1e-9)


def test_the_papers_example():
    bands, y = npl.GuardBands(2, 0.1), (0, 1, 1, 0, 0, 0, 1, 0)
    assert bands.length(8) == 11
    weights = np.array(
        [outputs_of(guarded(x, 2, 0.1), 0, 0.1, 0).get(y, 0) for x in all_words(8).tolist()]
    )
    x = all_words(8)[weights > 0]
    found = npl.posteriors(analytic(Deletion(0.1)), x, [y] * len(x), wrapping=bands).sigmoid()
    assert found.numpy() == pytest.approx(np.array([enumerated(weights, r) for r in x]), abs=1e-6)


def test_guard_bands_have_the_stated_lengths_and_count_in_the_rate():
    for n0, length in (3, 310), (4, 262), (7, 128), (9, 128):
        code = npl.PolarCode(128, range(64, 128), frozen_seed=1, wrapping=npl.GuardBands(n0, 0.1))
        plain = npl.PolarCode(128, range(64, 128), frozen_seed=1).encode(message := bits(64))
        assert (code.length, code.rate) == (length, 64 / length)
        assert tuple(code.encode(message).tolist()) == guarded(plain.tolist(), n0, 0.1)


@pytest.mark.parametrize("law", [(0, 0.3, 0), (0.2, 0.15, 0.1)])
def test_the_simulator_follows_the_law(law):
    y = words(InsertionDeletion(*law)(torch.tensor([0, 1, 1]).expand(20_000, 3), seeded()))
    expected = outputs_of((0, 1, 1), *law)
    assert set(y) <= set(expected)
    for word, p in expected.items():
        assert y.count(word) / len(y) == pytest.approx(p, abs=4.5 * (p / len(y)) ** 0.5 + 1e-4)


@pytest.mark.usefixtures("either_band")
def test_the_segmented_decoder_has_the_posteriors_of_its_trimmed_blocks():
    def trimmed(word):
        return tuple(map(int, "".join(map(str, word)).strip("0")))

    def likelihood(block, seen):
        return sum(p for y, p in outputs_of(block, 0, 0.2, 0).items() if trimmed(y) == seen)

    bands, x, checked = npl.GuardBands(2, 0.1), bits(30, 8), 0
    y = Deletion(0.2)(bands.wrap(x, None), seeded(2))
    found = npl.posteriors(Segmented(Deletion(0.2)), x, y, wrapping=bands).sigmoid()
    for row, word, got in zip(x.tolist(), map(trimmed, words(y)), found.numpy(), strict=True):
        halves = trimmed(word[: len(word) // 2]), trimmed(word[len(word) // 2 :])
        own = [[likelihood(tuple(b), half) for b in all_words(4).tolist()] for half in halves]
        weights = np.outer(*own).ravel()
        if weights[int("".join(map(str, row)), 2)]:  # otherwise the cut missed the guard band
            assert got == pytest.approx(enumerated(weights, row), abs=1e-6)
            checked += 1
    assert checked > 15


@pytest.mark.parametrize("process", [None, CHAIN], ids=["uniform", "chain"])
def test_the_loss_is_the_sum_of_the_leaves_at_any_padding(process):
    model, x = NeuralDrift(process=process), bits(6, 16)
    y = InsertionDeletion(0.1, 0.1, 0.1)(x, seeded())
    u = x @ torch.tensor(generator_matrix(16, "bit_reversed")) % 2
    logits = npl.posteriors(model, x, words(y))
    leaves = torch.nn.functional.softplus(logits * (1 - 2 * u)).mean(1) / np.log(2)
    assert cross_entropy(model, Samples(x, y)).detach() == pytest.approx(leaves, abs=1e-3)


def test_a_full_list_finds_the_likeliest_codeword():
    code = npl.PolarCode(8, [3, 5, 6, 7], frozen_seed=3, wrapping=npl.GuardBands(2))
    y = Deletion(0.3)(code.encode(bits(60, 4)), seeded())
    laws = [outputs_of(tuple(x), 0, 0.3, 0) for x in code.encode(all_words(4)).tolist()]
    for backend in "torch", "auto":
        found = npl.Decoder(code, analytic(Deletion(0.3)), 16, backend)(y)
        for word, message in zip(words(y), found.tolist(), strict=True):
            likelihoods = [law.get(word, 0) for law in laws]
            assert likelihoods[int("".join(map(str, message)), 2)] == pytest.approx(
                max(likelihoods)
            )


@pytest.mark.usefixtures("either_band")
def test_dropping_drifts_stays_within_the_tolerance():
    channel, bands, x = Deletion(0.15), npl.GuardBands(3), bits(200, 32)
    y = channel(bands.wrap(x, None), seeded())
    models = analytic(channel), analytic(channel, tolerance=0.01)
    exact, fast = (npl.posteriors(model, x, y, wrapping=bands).sigmoid() for model in models)
    assert 0 < (exact - fast).abs().mean(0).max() < 0.01
    wide, narrow = (next(model.parts(y, 32, bands)).model.states for model in models)
    assert narrow < wide


@pytest.mark.parametrize("process", [None, CHAIN], ids=["uniform", "chain"])
@pytest.mark.parametrize("law, tolerance", [((0, 0.1, 0), 0), ((0.03, 0.05, 0.02), 1e-4)])
def test_the_kernels_sections_equal_the_tensor_ones(law, tolerance, process, monkeypatch):
    channel, bands = InsertionDeletion(*law), npl.GuardBands(3)
    y = channel(bands.wrap(bits(9, 64), None), seeded())
    model, found = analytic(channel, process, tolerance=tolerance), []
    for is_bulk in False, True:
        monkeypatch.setattr(drift_band, "is_bulk", lambda _, answer=is_bulk: answer)
        found.append([part.y.exp() for part in model.parts(y, 64, bands)])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-20)


@pytest.mark.parametrize("tolerance", [0, 1e-5])
@pytest.mark.usefixtures("either_band")
def test_each_bad_frame_is_reported_alone(tolerance):
    channel = Deletion(0.02)
    model = analytic(channel, tolerance=tolerance)
    code = npl.design_code(model, channel, 32, 8, wrapping=npl.GuardBands(3), frames=300)
    sent = code.encode(message := bits(8)).tolist()
    no_codeword = [1 - sent[0], *sent[1:]]
    y = [sent, [], [*sent, 0, 1], [1] * len(sent), no_codeword, sent[1:]]
    decoded = npl.Decoder(code, model).checked(y)
    assert decoded.passed.tolist() == [True, False, False, False, False, True]
    assert decoded.message[0].tolist() == decoded.message[5].tolist() == message.tolist()
    assert npl.Decoder(code, model)([]).shape == (8,)
    assert npl.Decoder(code, model)(torch.zeros(0, 5)).shape == (0, 8)
    with pytest.raises(npl.InputError, match="goes on after a -1"):
        npl.Decoder(code, model)([0, -1, 1])


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.long
def test_a_shaped_codes_blocks_are_independent_draws(backend):
    process, bands = npl.InputProcess.markov(0.1), npl.GuardBands(2)
    codes = [npl.ShapedCode(8, [], process, frozen_seed=s, wrapping=bands) for s in range(150)]
    x = torch.stack([code.encode([], backend=backend) for code in codes])[:, bands.positions(8)]
    flips = x.diff().abs().mean(0).tolist()
    assert flips == pytest.approx([0.1] * 3 + [0.5] + [0.1] * 3, abs=0.12)


@pytest.mark.long
def test_a_shaped_code_decodes_after_deletions():
    channel, process = Deletion(0.03), npl.InputProcess.markov(0.3)
    model = analytic(channel, process, tolerance=1e-3)
    code = npl.design_code(model, channel, 32, 10, wrapping=npl.GuardBands(3), frames=400)
    y = channel(code.encode(message := bits(100, 10)), seeded())
    for backend in "torch", "auto":
        assert (npl.Decoder(code, model, 4, backend)(y) != message).any(1).sum() <= 3
