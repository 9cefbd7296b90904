"""Soft output, and belief propagation."""

import numpy as np
import oracles
import pytest
import torch
from support import agrees, bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, BEC, Deletion, Ising
from neuralpolar.models import LLR, analytic

NOISY = AWGN(ebn0_db=2, rate=0.5)


def sent(code, channel, frames):
    message = bits(frames, code.k)
    return message, channel(code.encode(message), seeded(1))


@pytest.mark.parametrize("form", [{}, {"crc": 0b1011}, {"systematic": True}, {"order": "natural"}])
def test_a_full_list_gives_the_logits_of_enumeration(form):
    code, channel = npl.PolarCode(16, [6, 7, 11, 12, 13, 14, 15], **form), oracles.LAWS["awgn"][0]
    words, (_, y) = code.encode(oracles.all_words(code.k)).numpy(), sent(code, channel, 3)
    found = npl.Decoder(code, analytic(channel), 128).soft(y)
    weights = np.stack([oracles.likelihoods("awgn", words, own) for own in y])
    expected = np.log(weights @ words) - np.log(weights @ (1 - words))
    assert found.logits.numpy() == pytest.approx(expected, abs=1e-3)
    assert found.confidence.numpy() == pytest.approx(weights.max(1) / weights.sum(1), abs=1e-4)


def test_a_shaped_code_weighs_its_words_by_their_likelihood():
    process, channel = npl.InputProcess.markov(0.3), oracles.LAWS["isi"][0]
    code = npl.ShapedCode(8, [3, 6, 7], process, frozen_seed=2)
    words, (_, y) = code.encode(oracles.all_words(3)).numpy(), sent(code, channel, 1)
    found = npl.Decoder(code, analytic(channel, process), 8).soft(y[0])
    weights = oracles.likelihoods("isi", words, y[0])
    assert found.logits.sigmoid().numpy() == pytest.approx(weights @ words / sum(weights), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "n", "k", "size", "options"),
    [
        (None, 64, 32, 1, {}),
        (None, 48, 24, 2, {"matching": "shorten"}),
        (None, 48, 24, 2, {"matching": "puncture"}),
        (None, 64, 32, 4, {"crc": 0b1011}),
        ("ising-trellis", 32, 11, 2, {}),
    ],
)
def test_the_confidence_is_calibrated(name, n, k, size, options):
    channel, model = (Ising(), npl.load(name)) if name else (NOISY, analytic(NOISY))
    code = npl.design_code(model, channel, n, k, frames=500, **options)
    message, y = sent(code, channel, 2000 if name else 8000)
    found = npl.Decoder(code, model, size).soft(y)
    doubt, is_wrong = 1 - found.confidence, (found.message != message).any(1)
    for own in doubt < 0.3, doubt >= 0.3:
        predicted = doubt[own].sum()
        assert abs(is_wrong[own].sum() - predicted) < 0.2 * predicted + 3 * predicted**0.5
    x, uncoded = code.encode(message), npl.equalise(model, y)
    assert ((found.logits > 0) != x).sum() < ((uncoded > 0) != x).sum() / 1.5


@pytest.mark.parametrize(
    ("code", "channel"),
    [
        (npl.NRCode(361, 1089), AWGN(0.7)),
        (npl.NRCode(12, 300), AWGN(2)),
        (npl.PolarCode(16, [11, 13, 14, 15], wrapping=npl.Splitting(4)), AWGN(0.3)),
        (npl.PolarCode(16, [13, 15], frozen_seed=1, wrapping=npl.GuardBands(2)), Deletion(0.01)),
        (npl.PolarCode(16, [15]), BEC(0.3)),
    ],
)
def test_every_kind_of_code_has_a_logit_for_each_sent_bit(code, channel):
    message, y = sent(code, channel, 6)
    decoder = npl.Decoder(code, analytic(channel), 4)
    found = decoder.soft(y[None])
    assert found.message[0].equal(decoder(y)) and found.passed.all()
    assert ((found.logits[0] > 0) == code.encode(message)).all() and found.confidence.min() > 0.9
    assert decoder.soft(y[:0]).logits.shape == (0, code.length)


def test_bp_is_exact_on_a_graph_without_cycles():
    y = torch.tensor([0.3, -1.2, 2.0, 0.7], dtype=torch.float64)
    for info_set in [3], [1, 2, 3]:
        code = npl.PolarCode(4, info_set, frozen_seed=3)
        found = npl.BeliefPropagation(code, early_stopping=False).soft(y).logits
        exact = npl.Decoder(code, LLR(), 8).soft(y).logits
        assert found.numpy() == pytest.approx(exact.numpy(), abs=1e-5)


def test_bp_is_differentiable_and_runs_on_any_device():
    code = npl.PolarCode(7, [3, 5, 6], matching="shorten")
    y = torch.randn(2, 7, dtype=torch.float64, generator=seeded()).requires_grad_()
    decoder = npl.BeliefPropagation(code, iterations=3)
    assert torch.autograd.gradcheck(decoder.message_logits, y)
    assert torch.autograd.gradcheck(lambda own: decoder.soft(own).logits, y)
    assert decoder(torch.zeros(2, 7, device="meta")).shape == (2, 3)


@pytest.mark.parametrize("form", [{}, {"systematic": True, "crc": "crc6"}])
def test_bp_is_near_sc_whether_or_not_it_stops_early(form):
    code = npl.design_code(model := analytic(NOISY), NOISY, 64, 32, method="gaussian", **form)
    limits = {"coset": True, "max_frames": 1500, "min_frame_errors": 1500}
    sc = npl.simulate(npl.Decoder(code, model), NOISY, **limits)
    for stops in True, False:
        count = npl.simulate(npl.BeliefPropagation(code, model, 20, stops), NOISY, **limits)
        assert count.label == "bp" and 0.6 * sc.fer < count.fer < 1.3 * sc.fer


def test_bp_says_what_it_cannot_take():
    plain = npl.PolarCode(8, [7])
    for code, model, cause in [
        (plain, analytic(Ising()), "Equalising"),
        (npl.PolarCode(8, [7], convolution=3), None, "convolution"),
        (npl.NRCode(12, 40), None, "parity-check"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            npl.BeliefPropagation(code, model)


@pytest.mark.long
def test_bp_and_the_5g_chain_agree_with_sionna():
    polar = pytest.importorskip("sionna.phy.fec.polar", reason="the extra `bench` is not installed")
    for k in range(20, 1013, 31):
        for length in {min(own, 1088) for own in (k + 11, k + 40, 2 * k, 3 * k, 9 * k)} - {1088}:
            message = bits(2, k).float()
            theirs = polar.Polar5GEncoder(k, length, device="cpu")(message)
            assert npl.NRCode(k, length).encode(message).equal(theirs), (k, length)
    frozen, info_set = polar.utils.generate_5g_ranking(64, 128)
    code = npl.PolarCode(128, np.array(info_set), "natural")
    message, y = sent(code, NOISY, 3000)
    wrong = (polar.PolarBPDecoder(frozen, 128, device="cpu")(NOISY.logits(y)) != message).any(1)
    count = npl.simulate(npl.BeliefPropagation(code, analytic(NOISY)), NOISY, min_frame_errors=400)
    assert agrees(count, int(wrong.sum()), len(wrong))
