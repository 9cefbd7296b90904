"""Periodic and constrained inputs, and the input for a code's size."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES, bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AsymmetricErasure, Ising
from neuralpolar.channels.sources import Simulation
from neuralpolar.design import input_choice
from neuralpolar.design.request import requests

REPEATED = input_choice.of_pairs(np.array([1.0, 0, 0, 1]))
# Each with a test of words, as text.
CONSTRAINED = {
    "no 11": (input_choice.without(["11"]), lambda word: "11" not in word),
    "long runs": (
        input_choice.without(["010", "101"]),
        lambda word: "010" not in word and "101" not in word,
    ),
    "repeated": (REPEATED, lambda word: word[::2] == word[1::2]),
    "no pair 10": (
        input_choice.of_pairs(np.array([1.0, 1, 0, 1])),
        lambda word: all(a <= b for a, b in zip(word[::2], word[1::2], strict=True)),
    ),
}


def texts(x):
    return ["".join(map(str, word)) for word in x.long().tolist()]


def test_which_chains_are_constrained():
    assert all(process.is_constrained for process, _ in CONSTRAINED.values())
    assert not npl.InputProcess.markov(0.3).is_constrained  # although its table has zeros
    assert not input_choice.of_pairs(np.arange(1.0, 5)).is_constrained
    assert CONSTRAINED["no 11"][0].share_of_ones == pytest.approx(1 / (1 + 1.618034**2))


def test_a_periodic_input_equals_enumeration():
    weights, words = np.array([4.0, 1, 2, 3]), oracles.all_words(8)
    process, channel = input_choice.of_pairs(weights), oracles.LAWS["isi"][0]
    x = process.draw(40_000, 4, seeded()).numpy()
    shares = np.bincount(x @ [8, 4, 2, 1]) / len(x)
    assert shares == pytest.approx(np.outer(weights, weights).ravel() / 100, abs=0.007)
    y = channel(bits(8), seeded()).double()
    law = weights[2 * words[:, ::2] + words[:, 1::2]].prod(1) * oracles.likelihoods("isi", words, y)
    found = npl.equalise(npl.models.analytic(channel, process), y).sigmoid()
    assert found.numpy() == pytest.approx(law @ words / law.sum(), abs=1e-5)


@given(
    name=st.sampled_from(list(CONSTRAINED)),
    seed=st.integers(0, 10**6),
    n=st.sampled_from([2, 8, 32]),
    shaping=st.sampled_from(["shared", "most_likely"]),
)
def test_a_strict_code_never_breaks_its_constraint(name, seed, n, shaping):
    (process, is_allowed), roles = (
        CONSTRAINED[name],
        np.random.default_rng(seed).integers(3, size=n),
    )
    options = {"frozen_seed": seed, "shaping": shaping, "shaping_set": np.flatnonzero(roles == 1)}
    code = npl.ShapedCode(n, np.flatnonzero(roles == 0), process, strict=True, **options)
    for message in bits(6, code.k, seed=seed):
        try:
            x = code.encode(message)
        except npl.InputError as error:
            assert "no word" in str(error)
            continue
        assert is_allowed(*texts(x[None])) and x.equal(code.encode(message, backend="torch"))
        assert code.split(x)[0].equal(message)


def test_a_message_without_a_word_is_refused():
    code = npl.ShapedCode(2, [0, 1], REPEATED, strict=True)
    with pytest.raises(npl.InputError, match="2 message"):
        code.encode(oracles.all_words(2))


@pytest.mark.parametrize(("backend", "size"), [("auto", 1), ("auto", 4), ("torch", 2)])
def test_spare_bits_give_every_message_a_word(backend, size):
    """The fixture has code version 6. Without its spare bits, some of these messages have none."""
    code, (process, is_allowed) = (
        npl.load_code(FIXTURES / "spare-code-v6.json"),
        CONSTRAINED["no 11"],
    )
    x = code.encode(message := bits(400, code.k))
    decoder = npl.Decoder(code, npl.models.analytic(npl.channels.AWGN(), process), size, backend)
    assert all(map(is_allowed, texts(x))) and decoder(9 - 18.0 * x).equal(message)
    assert decoder.soft(9 - 18.0 * x[:3]).confidence.min() > 0.9
    form = {"shaping_set": code.shaping_set, "frozen_seed": code.frozen_seed, "strict": True}
    with pytest.raises(npl.InputError, match="no word"):
        npl.ShapedCode(code.n, code.info_set, process, **form).encode(bits(400, code.k + 3))


@pytest.mark.long
def test_a_target_near_the_inputs_entropy_leaves_no_message_without_a_word():
    channel, process = npl.channels.AWGN(0.02), CONSTRAINED["no 11"][0]
    code = npl.design_code(
        npl.models.analytic(channel, process), channel, 128, target_fer=0.05, frames=400
    )
    assert code.k > 0.7 * 0.694 * 128  # the constraint's capacity is log2 of the golden ratio
    assert not (code.encode(bits(50_000, code.k)).unfold(1, 2, 1).sum(2) == 2).any()


@pytest.mark.parametrize("name", CONSTRAINED)
@pytest.mark.long
def test_a_designed_code_keeps_the_constraint_and_every_message(name, tmp_path):
    (process, is_allowed), channel = CONSTRAINED[name], npl.channels.AWGN(0.05)
    model = npl.models.analytic(channel, process)
    npl.save_code(npl.design_code(model, channel, 256, 80, frames=500), tmp_path / "code.json")
    code = npl.load_code(tmp_path / "code.json")
    x = code.encode(message := bits(300, 80))
    assert all(map(is_allowed, texts(x)))
    assert (npl.Decoder(code, model)(channel(x, seeded())) != message).sum() == 0


def test_version_3_code_and_model():
    code = npl.load_code(FIXTURES / "periodic-v3" / "code.json")
    model = npl.load(FIXTURES / "periodic-v3" / "model.safetensors")
    stored = np.load(FIXTURES / "periodic-v3" / "expected.npz")
    has_word = (code.split(stored["x"])[0].numpy() == stored["message"]).all(1)
    assert has_word.any()
    assert (code.encode(stored["message"][has_word]).numpy() == stored["x"][has_word]).all()
    found = npl.posteriors(model, stored["x"], stored["y"]).sigmoid()
    assert found.numpy() == pytest.approx(stored["posteriors"], abs=1e-3)


@pytest.mark.long
def test_a_shaped_code_at_rate_three_eighths_leaves_the_pairs_alone():
    """With message bits all over u, a quarter of its frames would fail."""
    (row,) = npl.compare(Ising(), "ising-shaped", 128, 48, design_frames=1000, max_frames=1000)
    assert row.fer < 0.02


@pytest.mark.long
def test_the_uniform_input_stays_unless_another_is_clearly_better():
    def chosen(channel, model, rate):
        inputs, (request,) = [npl.InputProcess.markov(0.1), REPEATED], requests(256, None, rate)
        source = Simulation(channel)
        return input_choice.best_input(model, source, inputs, request, seeded(), lambda *_: None)

    assert chosen(Ising(), npl.models.analytic(Ising()), 0.4) == REPEATED
    erasure = AsymmetricErasure()
    assert chosen(erasure, npl.models.analytic(erasure), 0.3) is None


@pytest.mark.long
def test_the_input_for_rate_one_half_never_fails_on_the_ising_channel(cli):
    line = "train model=neural_trellis input=learned input.n=128 input.rate=0.5 input.steps=100"
    cli(f"{line} trainer.steps=400 trainer.validation_frames=8 out=a").result("a")
    assert cli("train resume=a trainer.steps=410").result("a")["input_start"] == 0
    line = "compare checkpoint=a/model.safetensors code.n=128 code.rate=0.5 max_frames=5000"
    rows = cli(f"{line} decoders=[sct,neural] code.design_frames=2000 out=b").result("b")["results"]
    assert [row["frame_errors"] for row in rows] == [0, 0]


def test_bad_inputs_are_refused_by_name():
    for call, cause in [
        (lambda: npl.LearnedInput(n=1024), "both or neither"),
        (lambda: npl.LearnedInput(n=1000, rate=0.5), "power of two"),
        (lambda: npl.LearnedInput(n=8, rate=1.5), "rate"),
        (lambda: npl.InputProcess(REPEATED.table, start=3), "start"),
        (lambda: npl.models.analytic(npl.channels.Deletion(), REPEATED), "without a start"),
        (lambda: npl.Equalising(npl.load("ising-shaped")), "uniform input"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            call()
