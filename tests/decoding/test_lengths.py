"""Codes of any length, and frozen bits that depend on earlier bits."""

import copy

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import MODELS, agrees, bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, BEC, ISI, Trapdoor
from neuralpolar.models import LLR, analytic

MATCHINGS = "shorten", "puncture", "shorten_spread", "repeat"


def reversal(index, size):
    return int(f"{index:0{size.bit_length() - 1}b}"[::-1], 2)


def sent_times(n, matching):
    size = 1 << (n - 1).bit_length()
    dropped = {
        "shorten": range(n, size),
        "puncture": range(size - n),
        "shorten_spread": [reversal(index, size) for index in range(n, size)],
        "repeat": [reversal(index, size) for index in range(size - n)],
    }
    return size, [time for time in range(size) if time not in dropped[matching]]


def usable(n, matching):
    size, times = sent_times(n, matching)
    return sorted(reversal(time, size) for time in times)


@pytest.mark.parametrize("name", ["awgn", "bec", "trapdoor", "isi"])
@pytest.mark.parametrize("matching", MATCHINGS)
@pytest.mark.parametrize("n", [3, 5, 6, 7])
def test_posteriors_equal_enumeration(name, matching, n):
    (size, times), channel = sent_times(n, matching), oracles.LAWS[name][0]
    y, words = channel(x := bits(n, seed=n), seeded()).double(), oracles.all_words(n)
    padded = np.zeros((len(words), size), int)
    padded[:, times] = words
    u = (padded @ oracles.generator_matrix(size, "bit_reversed") % 2)[:, usable(n, matching)]
    weights, own = oracles.likelihoods(name, words, y), u[(words == x.numpy()).all(1)][0]
    agree = [(u[:, :i] == own[:i]).all(1) for i in range(n)]
    expected = [weights[rows] @ u[rows, i] / weights[rows].sum() for i, rows in enumerate(agree)]
    found = npl.posteriors(analytic(channel), x, y, matching=matching).sigmoid()
    assert found[usable(n, matching)].numpy() == pytest.approx(expected, abs=1e-9)


@st.composite
def small_codes(draw):
    n, matching = draw(st.integers(2, 12)), draw(st.sampled_from(MATCHINGS))
    info_set = draw(st.sets(st.sampled_from(usable(n, matching)), min_size=1, max_size=5))
    polynomial = draw(st.none() | st.integers(1, 64))
    return npl.PolarCode(
        n, info_set, frozen_seed=draw(st.integers(0, 9)), matching=matching, convolution=polynomial
    )


@given(small_codes(), st.sampled_from(["awgn", "isi"]), st.sampled_from(["auto", "torch"]))
def test_a_full_list_finds_the_likeliest_word_and_its_probability(code, name, backend):
    channel, messages = oracles.LAWS[name][0], oracles.all_words(code.k)
    words = code.encode(messages).numpy()
    y = channel(words[-1], seeded(code.n))
    weights = oracles.likelihoods(name, words, y)
    decoder = npl.Decoder(code, analytic(channel), 2**code.k, backend)
    assert decoder(y).tolist() == messages[weights.argmax()].tolist()
    soft, weights = decoder.soft(y), weights / weights.sum()
    assert soft.confidence == pytest.approx(weights.max(), abs=1e-4)
    assert soft.logits.sigmoid().numpy() == pytest.approx(weights @ words, abs=1e-4)


@given(small_codes())
def test_any_word_splits_and_the_generator_encodes(code):
    x = bits(9, code.n)
    assert code.encode(*code.split(x)).equal(x.to(torch.int8))
    message, zeros = bits(9, code.k), torch.zeros(code.n - code.k)
    assert (
        message.numpy() @ code.generator_matrix() % 2 == code.encode(message, zeros).numpy()
    ).all()


@pytest.mark.parametrize("polynomial", [0o133, 0o3211, 2**31 + 5])
def test_a_pac_code_convolves_its_bits(polynomial):
    code = npl.PolarCode(128, range(1, 128, 2), "natural", convolution=polynomial)
    v = np.zeros(128, int)
    v[1::2] = message = bits(64).numpy()
    u = np.convolve(v, list(map(int, f"{polynomial:b}")))[:128]
    assert (code.encode(message).numpy() == u @ oracles.generator_matrix(128, "natural") % 2).all()


@pytest.mark.parametrize("name", ["exact", "minsum", "trellis"])
@pytest.mark.parametrize("size", [1, 4, 32])
@pytest.mark.parametrize("matching", MATCHINGS)
def test_both_paths_agree(name, size, matching):
    channel = ISI(1, 1.0) if name == "trellis" else AWGN(0.7)
    model = analytic(channel) if name == "trellis" else npl.models.memoryless(channel, name)
    form = {"matching": matching, "convolution": 0o133, "crc": "crc6"}
    code = npl.design_code(model, channel, 90, 42, frames=200, **form)
    message, frozen = code.split(x := bits(40, 90))
    own, tensor = (
        npl.Decoder(code, model, size, backend).checked(channel(x, seeded()), frozen)
        for backend in ("auto", "torch")
    )
    assert own.message.equal(tensor.message) and own.passed.equal(tensor.passed)
    assert (own.message == message).all(1).sum() > 10


@pytest.mark.parametrize("name", MODELS)
def test_every_model_runs_on_another_device(name):
    code = npl.PolarCode(12, usable(12, "shorten")[-5:], matching="shorten", convolution=7)
    decoder = copy.deepcopy(npl.Decoder(code, MODELS[name](), 2)).to("meta")
    y = code.encode(torch.zeros(3, 5, device="meta"))
    assert decoder(y).shape == (3, 5) and decoder.soft(y).logits.shape == (3, 12)


@pytest.mark.parametrize("matching", ["shorten", "puncture"])
def test_an_nsc_needs_no_training_for_a_length(matching):
    """It loses at each edge of the absent bits, so the design avoids the spread ones."""
    options = {"design_frames": 600, "max_frames": 600}
    exact, learned = npl.compare(
        Trapdoor(), ["sct", "trapdoor-nsc"], 43, 12, matching=matching, **options
    )
    (chosen,) = npl.compare(Trapdoor(), "trapdoor-nsc", 43, 12, **options)
    assert 0 < max(learned.fer, chosen.fer) < 1.5 * exact.fer < 0.5


@pytest.mark.parametrize("matching", MATCHINGS)
def test_formulas_agree_with_the_simulation(matching):
    for channel, method in (BEC(0.4), "erasure"), (AWGN(0.8), "gaussian"):
        computed, simulated = (
            npl.design_report(analytic(channel), channel, 44, 18, matching=matching, method=own)
            for own in (method, "monte_carlo")
        )
        assert computed.information == pytest.approx(simulated.information, abs=0.025)


def test_the_design_takes_the_best_matching_and_every_size():
    channel, model = AWGN(2), analytic(AWGN(2))
    fers = [
        npl.design_report(model, channel, 70, 8, method="gaussian", matching=own).predicted_fer
        for own in (None, *MATCHINGS)
    ]
    assert fers[0] == min(fers[1:]) < max(fers[1:])
    for form in {"systematic": True}, {"order": "natural"}, {"list_size": 2}, {}:
        code = npl.design_code(model, channel, 21, 21 if not form else 9, frames=100, **form)
        x = code.encode(message := bits(5, code.k))
        assert (code.n, code.length, x.shape) == (21, 21, (5, 21))
        assert (npl.Decoder(code, LLR(), 2)(2.0 * x - 1) == message).all()


def test_the_published_pac_curve():
    info_set = [index for index in range(128) if index.bit_count() >= 4]
    code = npl.PolarCode(128, info_set, "natural", convolution=0o133)
    for db, size, errors, frames in (2, 32, 331, 20_000), (2.5, 8, 565, 30_000):
        channel = AWGN(ebn0_db=db, rate=0.5)
        count = npl.simulate(npl.Decoder(code, analytic(channel), size), channel)
        assert agrees(count, errors, frames)


def test_what_cannot_be_done_is_refused_by_name():
    shaped = npl.load("ising-shaped")
    for call, cause in [
        (lambda: npl.PolarCode(6, [5]), "matching=shorten"),
        (lambda: npl.PolarCode(6, [7], matching="shorten"), "leaves out"),
        (lambda: npl.PolarCode(8, [7], systematic=True, convolution=3), "systematic"),
        (lambda: npl.PolarCode(8, [7], convolution="octal"), "0o133"),
        (lambda: npl.design_code(shaped, npl.channels.Ising(), 12, 4), "shaped code"),
        (lambda: npl.design_code(LLR(), AWGN(), 12, 4, wrapping=npl.Splitting(2)), "power of two"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            call()
    with pytest.raises(npl.InputError, match="0o133"):
        npl.PolarCode(8, [7], convolution=133)
