"""The conventional receiver, the models that start from it, and a logit for each sent bit."""

import copy
import itertools
from functools import partial

import numpy as np
import pytest
import torch
from simulated_link import SimulatedLink
from support import MODELS, bits, seeded

import neuralpolar as npl

QUICK = {"validation_frames": 8, "test_frames": 64}


def qam(x, generator, width=4, noise=0.3):
    """Gray-labelled square QAM with an echo."""
    signs, levels = (1 - 2 * x.view(len(x), -1, 2, width // 2)).cumprod(3), 0
    for place in range(width // 2):
        levels = 2 * levels + signs[..., place]
    sent = torch.view_as_complex(levels.contiguous())
    y = torch.view_as_real(sent + 0.3j * torch.nn.functional.pad(sent, (1, -1)))
    return torch.view_as_complex(y + noise * torch.randn(y.shape, generator=generator))


@pytest.fixture(scope="module", params=["neural_trellis", "nsc"])
def started(request):
    return npl.train(qam, request.param, steps=1, learning_rate=1e-9, **QUICK)


def test_a_model_begins_as_the_conventional_receiver(started):
    x = bits(3, 64)
    y = qam(x.float(), seeded())
    own, plain = (npl.posteriors(model, x, y) for model in (started.model, started.baseline))
    torch.testing.assert_close(own.clamp(-15, 15), plain.clamp(-15, 15), atol=2e-3, rtol=2e-3)
    assert started.best_step == 0 and "equaliser, which is kept" in repr(started)
    assert started.information_rate == pytest.approx(started.baseline_rate, abs=1e-4)
    assert started.baseline_rate > 0.99


def test_a_started_model_is_stored_whole_and_decodes_alike_on_both_paths(started, tmp_path):
    npl.save(started.model, tmp_path / "m.safetensors")
    model, code = npl.load(tmp_path / "m.safetensors"), npl.PolarCode(64, range(12, 64))
    y = qam(code.encode(bits(300, 52)).float(), seeded(), noise=0.6)
    assert npl.equalise(model, y).equal(npl.equalise(copy.deepcopy(started.model).cpu(), y))
    with torch.no_grad():
        for weights in model.parameters():
            weights += 0.05 * torch.randn(weights.shape, generator=seeded())
    compiled = npl.Decoder(code, model, 4)
    assert (compiled(y) == npl.Decoder(code, model, 4, "torch")(y)).all(1).float().mean() > 0.98
    assert npl.Decoder(code, model.to("meta"))(y.to("meta")).shape == (300, 52)


def test_one_wild_sample_costs_a_few_bits(started):
    x = bits(1, 256)
    y = qam(x.float(), seeded())
    y[0, 30] = 1e6
    assert torch.nn.functional.softplus(npl.equalise(started.model, y) * (1 - 2 * x)).sum() < 80


def test_the_receiver_of_white_noise_has_the_exact_logits():
    channel = npl.channels.AWGN(noise_var=0.5)
    run = npl.train(channel, "neural_trellis", steps=1, equaliser=True, **QUICK)
    y = torch.linspace(-2, 2, 9)
    torch.testing.assert_close(npl.equalise(run.baseline, y), -4 * y, atol=0.1, rtol=0.05)


def test_a_function_may_put_six_bits_in_a_symbol():
    run = npl.train(partial(qam, width=6), "neural_trellis", steps=1, **QUICK)
    assert run.model.layout == npl.Layout(6, (), True)
    assert 5.9 < run.bits_per_symbol_rate <= 6


def test_blocks_follow_the_window_or_draw_a_warning():
    wide = partial(npl.models.NeuralTrellis, 2, 20)
    run = npl.train(npl.channels.Ising(), wide, steps=1, **QUICK)
    assert run.model.provenance["trainer"]["n"] == 256 and run.model.fitted_receiver is None
    with pytest.warns(UserWarning, match="shorter than the model's window"):
        npl.train(npl.channels.Ising(), wide, steps=1, n=32, **QUICK)


@pytest.mark.long
@pytest.mark.parametrize("model", ["neural_trellis", "nsc"])
def test_learning_beats_the_equaliser_behind_a_saturating_amplifier(model):
    link = SimulatedLink(snr_db=24, response=(1, 0.5), distortion=np.tanh)
    run = npl.train(npl.Capture(x := link.symbols(40_000), link(x)), model, steps=300)
    assert run.information_rate > run.baseline_rate + 0.03


@pytest.mark.parametrize("n", [1, 5, 8])
def test_equalise_gives_the_marginals_of_the_isi_channel(n):
    channel = npl.channels.ISI(2)
    model, y = npl.models.analytic(channel), channel(bits(3, n), seeded())
    sections, words = (
        model.embed(y, wide=True),
        torch.tensor([*itertools.product((0, 1), repeat=n)]),
    )
    weights = torch.ones(3, len(words), 1, model.states, dtype=torch.float64)
    for i in range(n):
        weights = weights @ sections[:, i, words[:, i]]
    weights, ones = weights.sum((2, 3)), words.double()
    expected = (weights @ ones).log() - (weights @ (1 - ones)).log()
    torch.testing.assert_close(npl.equalise(model, y), expected.float(), atol=1e-4, rtol=1e-4)


def test_equalise_gives_the_marginals_of_the_deletion_channel():
    y, ways = (1, 0, 1), np.zeros((2, 5))
    for word in itertools.product((0, 1), repeat=5):
        ways[word, range(5)] += list(itertools.combinations(word, 3)).count(y)
    found = npl.equalise(npl.models.analytic(npl.channels.Deletion(0.2)), y, n=5)
    assert found.tolist() == pytest.approx(np.log(ways[1] / ways[0]), abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_equalise_takes_any_length_from_any_model_and_is_differentiable(name):
    model, y = MODELS[name](), npl.channels.Ising()(bits(40_001), seeded()).float()
    whole, piece = npl.equalise(model, y), npl.equalise(model, y[16_000:17_000])
    torch.testing.assert_close(whole[16_100:16_900], piece[100:900], atol=1e-3, rtol=1e-3)
    assert whole.shape == y.shape and not whole.requires_grad
    if name.startswith("n"):
        npl.equalise(model, y[:50].requires_grad_()).sum().backward()


def test_equalise_lines_a_capture_up_with_its_x():
    link = SimulatedLink(2, snr_db=14, samples=2.5, ppm=40)
    x = link.symbols(8000)
    capture = npl.Capture(x, link(x)[500:])
    logits = npl.equalise(npl.train(capture, "nsc", steps=1).model, capture).numpy()
    assert not logits[:190].any() and (np.sign(logits[210:-2]) == -x[210:-2]).all()
