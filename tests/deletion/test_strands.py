"""Strands of four letters, and several reads of them."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels import InsertionDeletion
from neuralpolar.codes.polar import matching_of
from neuralpolar.deletion.letters import as_clusters, other_strand
from neuralpolar.deletion.pileup import Pileup
from neuralpolar.models import NeuralDrift, analytic


def likelihood(word, read, rates, letters=4):
    """P(read | word), straight from the channel's definition."""
    added, lost, changed = rates

    @cache
    def rest(i, j):
        if i == len(word):
            return float(j == len(read))
        total = 0.0
        for extra, chance in (0, 1 - added), (1, added / letters):
            if (at := j + extra) <= len(read):
                total += chance * lost * rest(i + 1, at)
            if at < len(read):
                seen = 1 - changed if read[at] == word[i] else changed / (letters - 1)
                total += chance * (1 - lost) * seen * rest(i + 1, at + 1)
        return total

    return rest(0, 0)


def joint_posterior(cluster, length, rates, letters=4):
    """For each word, in the order of its number."""
    reads = [[int(own) for own in read if own >= 0] for read in cluster.tolist()]
    weights = np.array(
        [
            math.prod(likelihood(word, read, rates, letters) for read in reads)
            for word in itertools.product(range(letters), repeat=length)
        ]
    )
    return weights / weights.sum()


def every_word(n):
    return torch.tensor(list(itertools.product(range(2), repeat=n)))


def test_the_simulator_follows_its_law():
    rates, count = (0.2, 0.3, 0.25), 20_000
    y = InsertionDeletion(*rates, 2, 2)(torch.tensor([1, 0, 1, 1]).expand(count, 4), seeded())
    reads, seen = y.flatten(0, 1).unique(dim=0, return_counts=True)
    for read, times in zip(reads.tolist(), seen.tolist(), strict=True):
        expected = 2 * count * likelihood((2, 3), [int(own) for own in read if own >= 0], rates)
        assert abs(times - expected) < 5 * expected**0.5 + 2
    alike = (y[:, 0] == y[:, 1]).all(1).float().mean().item()
    assert alike == pytest.approx(((seen / seen.sum()) ** 2).sum().item(), abs=0.01)


@pytest.mark.parametrize("rates", [(0.1, 0.15, 0.2), (0, 0.2, 0.1), (0.2, 0, 0.05)])
@pytest.mark.parametrize("length", [1, 3, 4])
def test_with_one_read_posteriors_equal_enumeration(rates, length):
    channel, n = InsertionDeletion(*rates, 2), 2 * length
    model, words, x = analytic(channel), every_word(n), bits(6, n)
    code = npl.PolarCode(n, [], matching="shorten")
    used = np.setdiff1d(
        range(code.mother_length), matching_of(code).absent if matching_of(code) else []
    )
    for sent, cluster in zip(x, channel(x, seeded()), strict=True):
        weights = joint_posterior(cluster, length, rates)
        logs = model.log_posterior(words, cluster.expand(len(words), -1, -1))
        np.testing.assert_allclose(logs.exp(), weights, atol=1e-5)
        ones = npl.equalise(model, cluster, n).sigmoid()
        np.testing.assert_allclose(ones, weights @ words.numpy(), atol=1e-5)
        u, true = code.split(words)[1].numpy(), code.split(sent)[1].numpy()
        logits = npl.posteriors(model, sent, cluster, matching="shorten")[used]
        for i in range(n):
            fits = (u[:, :i] == true[:i]).all(1)
            expected = weights[fits] @ u[fits, i] / weights[fits].sum()
            assert logits[i].sigmoid().item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
def test_binary_words_of_any_length_equal_enumeration():
    rates, x = (0.1, 0.1, 0.1), bits(4, 7)
    channel, code = InsertionDeletion(*rates), npl.PolarCode(7, [3, 5, 6], matching="shorten")
    messages, y = every_word(3), channel(x, seeded())
    numbers = code.encode(messages) @ 2 ** torch.arange(6, -1, -1)
    for word, decoded in zip(y, npl.Decoder(code, analytic(channel), 8)(y), strict=True):
        weights = joint_posterior(word[None], 7, rates, 2)[numbers]
        assert weights[(messages == decoded).all(1).numpy()] == pytest.approx(weights.max())


def test_each_edit_of_the_consensus_has_the_reads_own_likelihood_ratio():
    rates = (0.05, 0.06, 0.07)
    y = InsertionDeletion(*rates, 2, 3)(bits(1, 24), seeded(3))
    pileup = Pileup.of(y, 12, 4, rates)
    word = pileup.letters[0, :-1].tolist()
    for read, ratios in zip(y[0].long().tolist(), pileup.ratios, strict=True):
        read = [own for own in read if own >= 0]
        for i, edit in itertools.product(range(len(word)), range(9)):
            edited = word[:i] + [edit % 4] * (edit < 8) + word[i + (not 4 <= edit < 8) :]
            ratio = likelihood(edited, read, rates) / likelihood(word, read, rates)
            assert ratios[i, edit].exp().item() == pytest.approx(ratio, rel=0.05, abs=2e-3)


@pytest.mark.parametrize(
    ("bits_per_symbol", "reads", "most"), [(2, 2, 0.01), (2, 4, 0.002), (1, 3, 0.01)]
)
@pytest.mark.long
def test_several_reads_lose_little_against_the_joint_posterior(bits_per_symbol, reads, most):
    """The divergence, in bits a symbol. The docs quote it for strands of five letters."""
    rates, length, frames = (0.02, 0.02, 0.02), 5 if bits_per_symbol == 2 else 8, 24
    channel = InsertionDeletion(*rates, bits_per_symbol, reads)
    words, loss = every_word(bits_per_symbol * length), 0
    for cluster in channel(bits(frames, words.shape[1]), seeded()):
        exact = joint_posterior(cluster, length, rates, 2**bits_per_symbol)
        logs = analytic(channel).log_posterior(words, cluster.expand(len(words), -1, -1)).numpy()
        assert np.exp(logs).sum() == pytest.approx(1, abs=1e-4)
        loss += exact @ (np.log(exact) - logs) / math.log(2)
    assert -1e-6 < loss / (frames * length) < most


@pytest.fixture(scope="module")
def link():
    channel = InsertionDeletion(0.02, 0.02, 0.02, 2, 5)
    model = analytic(channel)
    options = {"crc": "crc16", "frames": 300, "matching": "shorten", "progress": False}
    code = npl.design_code(model, channel, 120, 64, **options)
    message = bits(24, code.k).to(torch.int8)
    return npl.Decoder(code, model, 4), message, channel(code.encode(message), seeded())


def spoiled(y, kind):
    y = y.clone()
    if kind == "stray":
        y[:, 0] = y[:, 0].roll(1, 0)
    elif kind == "head cut":
        y[:, 0] = torch.nn.functional.pad(y[:, 0, 30:], (0, 30), value=-1)
    elif kind == "tail cut":
        y[:, 0, 25:] = -1
    elif kind == "adapter":
        y[:, 0] = torch.cat([y[:, 0, :25].roll(1, 0), y[:, 0, :-25]], 1)
    elif kind == "unknown":
        y[:, 0, 10:50] = y[:, :, 5] = 4
    elif kind == "absent":
        y[:, 0] = -1
    else:
        y[:, : int(kind)] = other_strand(y[:, : int(kind)])
    return y


@pytest.mark.parametrize(
    "kind", ["stray", "head cut", "tail cut", "adapter", "unknown", "absent", "1", "3", "5"]
)
def test_a_bad_read_spoils_nothing_else(link, kind):
    """A number is that of the reads that are of the other strand."""
    decoder, message, y = link
    decoded = decoder.checked(spoiled(y, kind))
    assert decoded.message.equal(message) and decoded.passed.all()


def test_without_a_crc_the_frozen_bits_tell_the_other_strand(link):
    code, y = link[0].code.with_crc(None), link[2]
    decoder = npl.Decoder(code, link[0].model)
    assert decoder(other_strand(y)).equal(decoder(y))
    assert not decoder.checked(torch.full((3, 2, 1), -1)).passed.any()


def test_strands_with_unlike_numbers_of_reads_go_together(link):
    decoder, message, y = link
    clusters = [
        ["".join("acgt"[int(own)] for own in read if own >= 0) for read in cluster[:count]]
        for cluster, count in zip(y, [5, 0, 3, 4], strict=False)
    ]
    decoded = decoder.checked(clusters)
    assert decoded.passed.tolist() == [True, False, True, True]
    assert decoded.message[[0, 2, 3]].equal(message[[0, 2, 3]])
    assert decoder(clusters[2]).equal(message[2])
    assert npl.Decoder(decoder.code, decoder.model, 4, "torch")(y[:3]).equal(message[:3])
    assert decoder.soft(y[:2]).confidence.min() > 0.9


def test_a_network_ignores_the_padding_and_the_other_strands(link):
    model, y = NeuralDrift(layout=link[0].model.layout), link[2][:6]
    for weights in model.parameters():
        torch.nn.init.normal_(weights, std=0.1)
    x = link[0].code.encode(link[1][:6])
    together = model.log_posterior(x, y)
    alone = [model.log_posterior(x[[i]], y[[i], :, :70]) for i in range(6)]
    torch.testing.assert_close(together, torch.cat(alone), atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c(bits(2, 7)), "n=7 is odd"),
        (lambda c: npl.design_code(analytic(c), c, 21, 4), "n=21 is odd"),
        (lambda c: npl.design_code(analytic(c), c, 16, 4, wrapping=npl.GuardBands(2)), "four"),
        (lambda c: analytic(c, npl.InputProcess.bernoulli(0.3)), "input=uniform"),
        (lambda c: npl.equalise(analytic(c), ["ACXT"], 8), "'X'"),
        (lambda c: npl.equalise(analytic(c), torch.full((1, 4), 7), 8), "holds 7"),
        (lambda c: npl.equalise(analytic(c), torch.zeros(4), 8), "reads, letters"),
        (lambda c: npl.train(c, "nsc"), "neural_drift"),
    ],
)
def test_what_strands_cannot_do_is_refused(call, message):
    with pytest.raises(npl.InputError, match=message):
        call(InsertionDeletion(bits_per_symbol=2))


def test_the_other_strand():
    assert other_strand(as_clusters("y", ["AACGN", "TG"])).equal(as_clusters("y", ["NCGTT", "CA"]))
