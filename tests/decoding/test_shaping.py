"""Honda-Yamamoto coding."""

import hashlib
import subprocess
import sys

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.models.exact import prior_of
from neuralpolar.models.prior import log_prior


def hidden_chain(states, seed=0):
    rows = np.random.default_rng(seed).dirichlet([0.5] * 2 * states, states)
    return npl.InputProcess(rows.reshape(states, 2, states))


PROCESSES = {
    "bernoulli": npl.InputProcess.bernoulli(9 / 16),
    "markov": npl.InputProcess.markov(0.3),
    "hidden": hidden_chain(3),
}


@pytest.mark.parametrize("n", [1, 2, 8])
@pytest.mark.parametrize("kind", PROCESSES)
@pytest.mark.parametrize("name", ["asymmetric_erasure", "awgn", "ising", "isi"])
def test_posteriors_and_priors_equal_enumeration(name, kind, n):
    channel, process = oracles.LAWS[name][0], PROCESSES[kind]
    model, samples = (
        npl.models.analytic(channel, process),
        Simulation(channel, process).draw(3, n, seeded()),
    )
    for walked, law in (model, name), (prior_of(model), None):
        found = npl.posteriors(walked, samples.x, samples.y.double()).sigmoid()
        for x, y, own in zip(samples.x.long(), samples.y.double(), found, strict=True):
            assert own.numpy() == pytest.approx(
                oracles.posteriors(law, x, y, table=process.table), abs=1e-6
            )


@pytest.mark.parametrize("kind", PROCESSES)
def test_a_process_draws_words_with_the_probabilities_that_it_states(kind):
    process, words = PROCESSES[kind], oracles.all_words(4)
    expected = oracles.input_probabilities(process.table, words)
    assert log_prior(process.section(), torch.tensor(words)).exp().numpy() == pytest.approx(
        expected, rel=1e-4
    )
    x = Simulation(npl.channels.BSC(), process).draw(50_000, 4, seeded()).x.numpy()
    assert np.bincount(x @ [8, 4, 2, 1], minlength=16) / 50_000 == pytest.approx(
        expected, abs=0.008
    )
    long = Simulation(npl.channels.BSC(), process).draw(20, 10_000, seeded()).x.float()
    assert long.mean() == pytest.approx(process.share_of_ones, abs=0.01)
    assert long.diff().abs().mean() == pytest.approx(process.flip_rate, abs=0.01)


@pytest.mark.parametrize("shaping", ["shared", "most_likely"])
def test_the_encoder_follows_the_documented_rule(shaping):
    process, matrix = PROCESSES["hidden"], oracles.generator_matrix(8, "bit_reversed")
    code = npl.ShapedCode(8, [0, 2, 5], process, frozen_seed=7, shaping=shaping)
    draws = np.frombuffer(hashlib.shake_256(bytes([0] * 7 + [7]) + b"shaping").digest(32), ">u4")
    limits = (draws + 0.5) / 2**32 if shaping == "shared" else np.full(8, 0.5)
    for message in oracles.all_words(3):
        x = code.encode(message).numpy()
        u, priors = x @ matrix % 2, oracles.posteriors(None, x, None, table=process.table)
        assert (u[[0, 2, 5]] == message).all()
        assert (u == (priors > limits))[[1, 3, 4, 6, 7]].all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("name", "kind"), [("awgn", "bernoulli"), ("isi", "hidden")])
def test_a_full_list_finds_the_codeword_of_maximum_likelihood(name, kind, backend):
    channel, process = oracles.LAWS[name][0], PROCESSES[kind]
    code = npl.ShapedCode(8, [1, 3, 4, 6], process, shaping_set=[2, 5, 7])
    messages = oracles.all_words(4)
    y = channel(code.encode(bits(60, 4)), generator=seeded())
    best = [oracles.likelihoods(name, code.encode(messages), own).argmax() for own in y]
    decoder = npl.Decoder(code, npl.models.analytic(channel, process), 16, backend)
    assert (decoder(y).numpy() == messages[best]).all()


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 2, 16, 32]),
    states=st.sampled_from([1, 2, 3, 4]),
    list_size=st.sampled_from([1, 2, 5, 20]),
    frames=st.sampled_from([0, 1, 19]),
)
def test_both_paths_encode_and_decode_alike(seed, n, states, list_size, frames):
    random = np.random.default_rng(seed)
    roles, process = random.integers(3, size=n), hidden_chain(states, seed)
    info_set, shaping_set = np.flatnonzero(roles == 0), np.flatnonzero(roles == 1)
    crc, shaping = 0b1011 if len(info_set) > 5 else None, ["shared", "most_likely"][seed % 2]
    code = npl.ShapedCode(
        n, info_set, process, crc=crc, frozen_seed=seed, shaping=shaping, shaping_set=shaping_set
    )
    message, frozen = bits(frames, code.k), [None, bits(frames, n - code.k)][random.integers(2)]
    x = code.encode(message, frozen)
    assert x.equal(code.encode(message, frozen, backend="torch"))
    word = bits(frames, n, seed=seed).to(torch.int8)
    assert code.encode(*code.split(word)).equal(word)

    channel = npl.channels.AWGN(0.4) if seed % 3 else npl.channels.ISI(1)
    y, model = channel(x, generator=seeded(seed)), npl.models.analytic(channel, process)
    compiled, tensor = (
        npl.Decoder(code, model, list_size, b)(y, frozen) for b in ("auto", "torch")
    )
    assert compiled.equal(tensor)


@pytest.mark.parametrize("kind", ["markov", "hidden"])
def test_both_encoders_round_alike_at_exact_ties(kind):
    """A symmetric process has many odds of one, which rounding alone decides."""
    code = npl.ShapedCode(512, range(0, 512, 3), PROCESSES[kind], shaping="most_likely")
    assert code.encode(bits(50, code.k)).equal(code.encode(bits(50, code.k), backend="torch"))


@pytest.mark.parametrize("shaping", ["shared", "most_likely"])
@pytest.mark.parametrize(
    ("kind", "name", "k"), [("bernoulli", "asymmetric_erasure", 256), ("markov", "ising", 320)]
)
@pytest.mark.long
def test_a_designed_code_sends_the_target_process(kind, name, k, shaping):
    channel, process = oracles.LAWS[name][0], PROCESSES[kind]
    model = npl.models.analytic(channel, process)
    code = npl.design_code(model, channel, 1024, k, frames=1000, shaping=shaping)
    message = bits(300, k)
    x = code.encode(message).float()
    if kind == "bernoulli":
        assert x.mean() == pytest.approx(9 / 16, abs=0.02)
    else:
        assert x.diff().abs().mean() == pytest.approx(0.3, abs=0.02)
    decoded = npl.Decoder(code, model)(channel(x, generator=seeded()))
    assert (decoded != message).any(1).float().mean() < 0.05


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_shared_shaping_gives_a_good_code_from_any_seed(seed):
    channel = oracles.LAWS["ising"][0]
    model = npl.models.analytic(channel, PROCESSES["markov"])
    code = npl.design_code(model, channel, 1024, 320, frames=1000, shaping="shared", seed=seed)
    message = bits(1000, 320)
    decoded = npl.Decoder(code, model)(channel(code.encode(message), generator=seeded()))
    assert (decoded != message).any(1).float().mean() < 0.04


@pytest.mark.parametrize("shaping", ["shared", "most_likely"])
@pytest.mark.long
def test_another_process_recovers_every_message_from_a_noiseless_channel(shaping, tmp_path):
    process = npl.load("ising-shaped").process
    info_set = np.flatnonzero(bits(256, seed=3))  # even bits that the process makes near certain
    code = npl.ShapedCode(256, info_set, process, frozen_seed=5, shaping=shaping)
    message = bits(45, code.k)
    npl.save_code(code, tmp_path / "code.json")
    np.save(tmp_path / "message.npy", message)
    encoder = (
        "import numpy as np, torch, neuralpolar as npl\n"
        "torch.set_num_threads(3)\n"
        "code, parts = npl.load_code('code.json'), np.split(np.load('message.npy'), [1, 20])\n"
        "np.save('x.npy', torch.cat([code.encode(part, backend='torch') for part in parts]))"
    )
    subprocess.run([sys.executable, "-c", encoder], cwd=tmp_path, check=True)
    x, model = np.load(tmp_path / "x.npy"), npl.models.analytic(npl.channels.BSC(0), process)
    for backend, list_size in ("auto", 1), ("auto", 4), ("torch", 2):
        assert (npl.Decoder(code, model, list_size, backend)(x) == message).all()


def test_bad_shaping_is_refused_by_name():
    process = PROCESSES["markov"]
    for call, cause in [
        (lambda: npl.InputProcess([[[0.5], [0.6]]]), "sum to 1"),
        (lambda: npl.InputProcess([0.5, 0.5]), r"\[states, 2, states\]"),
        (lambda: npl.InputProcess.bernoulli(1), "out of range"),
        (lambda: npl.ShapedCode(4, [3], process, shaping_set=[3]), "in both"),
        (lambda: npl.ShapedCode(4, [3], 0.3), "expected an InputProcess"),
        (lambda: npl.models.MINE(process=process), "independent"),
        (
            lambda: npl.Decoder(npl.ShapedCode(4, [3], process), npl.models.LLR()),
            "model is for uniform",
        ),
        (
            lambda: npl.Decoder(npl.PolarCode(4, [3]), npl.load("ising-shaped")),
            "code is for uniform",
        ),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            call()
