"""Weight spectra and whole lists, against enumeration and closed forms."""

import math
from collections import Counter

import numpy as np
import oracles
import pytest
import torch
from support import seeded

import neuralpolar as npl
from neuralpolar.evaluation import spectrum

BEST = sorted(range(32), key=int.bit_count)
CODES = [
    npl.PolarCode(32, BEST[-12:]),
    npl.PolarCode(32, BEST[-13:], crc="crc6", frozen_seed=1, systematic=True),
    npl.PolarCode(32, BEST[-11:], "natural", convolution=0o133),
    npl.PolarCode(32, [3, 5, 14, 21, 27, 30], constraints={22: [3, 5], 31: [14, 22]}),
    npl.PolarCode(27, BEST[-9:], matching="puncture", interleaver=1),
    npl.PolarCode(24, [13, 14, 21, 22, 25, 26, 28, 29, 30], matching="shorten"),
    npl.NRCode(12, 80),
]


def enumerated(code):
    words = code.encode(oracles.all_words(code.k))
    return dict(Counter((words[1:] != words[0]).sum(1).tolist()))


@pytest.mark.parametrize("code", CODES, ids=range(len(CODES)))
def test_a_small_code_gets_its_whole_spectrum_and_a_short_list_claims_no_more(code, monkeypatch):
    truth = enumerated(code)
    if not code.segment:
        assert npl.weight_spectrum(code) == truth
    for paths in 4, 64, 1024:
        monkeypatch.setattr(spectrum, "_MOST_BITS", paths * code.mother_length)
        found = npl.weight_spectrum(code)
        assert all(count <= truth[weight] for weight, count in found.items())
        lowest = dict(sorted(truth.items())[: len(found)])
        assert found == lowest if found.is_exact else "lower bounds" in repr(found)


@pytest.mark.parametrize(
    ("order", "m"),
    [(2, 6), *(pytest.param(*own, marks=pytest.mark.long) for own in [(3, 7), (4, 10)])],
)
def test_reed_muller(order, m, monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_BITS", 2**20 if m == 6 else 2**26)
    found = npl.weight_spectrum(
        npl.PolarCode(2**m, [i for i in range(2**m) if i.bit_count() >= m - order])
    )
    steps = range(m - order)
    count = (
        2**order
        * math.prod(2 ** (m - i) - 1 for i in steps)
        // math.prod(2 ** (m - order - i) - 1 for i in steps)
    )
    assert (
        found.is_exact and found.minimum_distance == 2 ** (m - order) and found[min(found)] == count
    )


@pytest.mark.parametrize("size", [1, 5, 64])
def test_the_whole_list_has_the_words_likelihoods(size):
    code, channel = npl.PolarCode(16, [7, 11, 13, 14, 15], crc="0b111/2"), npl.channels.AWGN(1)
    decoder = npl.Decoder(code, npl.models.analytic(channel), size)
    paths = decoder.paths(y := torch.randn(2, 9, 16, generator=seeded()))
    assert paths.messages.shape == (2, 9, min(size, 32), 3) and (paths.metrics.diff() >= 0).all()
    chosen = paths.messages.take_along_dim(paths.passed.byte().argmax(2)[..., None, None], 2)
    assert chosen[:, :, 0].equal(decoder(y))
    if size == 64:
        logs = (channel.logits(y)[:, :, None] * code.encode(paths.messages)).sum(3)
        totals = (logs + paths.metrics)[paths.passed].view(18, 8)
        assert totals.numpy() == pytest.approx(np.repeat(totals[:, :1].numpy(), 8, 1), abs=1e-3)


def test_a_5g_code_has_a_list_too():
    code, message = npl.NRCode(30, 100), torch.ones(30)
    paths = npl.Decoder(code, npl.models.LLR(), 4).paths(8 * code.encode(message) - 4)
    assert paths.messages[0].all() and paths.passed.tolist() == [True, False, False, False]
