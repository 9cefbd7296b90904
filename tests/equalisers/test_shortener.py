"""The least-squares trellis, and the models that start from it."""

import copy

import numpy as np
import oracles
import pytest
import torch
from support import FIXTURES, bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.equalisers.shortening import fit_shortener
from neuralpolar.models.trellis import log_probability
from neuralpolar.modes import in_mode

ISI = npl.channels.ISI(3)


def fitted(channel, frames=100):
    source = Simulation(channel)
    return fit_shortener(source.layout(seeded()), source, frames, seeded())


def started(kind, shortener, shaken=0.0):
    torch.manual_seed(0)
    model = npl.models.NSC(4, 8, 1, 1)
    if kind == "trellis":
        model = npl.models.NeuralTrellis(shortener.states, 1, 8, 1, layout=shortener.layout)
    model.start_behind(shortener)
    for weights in model.parameters():
        weights.data += shaken * torch.randn_like(weights)
    return model


def rate(model, channel):
    return npl.capacity(channel, model=model, frames=16).information_rate


def qpsk(x, generator):
    y = npl.channels.ISI(1)(x.unflatten(1, (-1, 2)).mT, generator)
    return torch.complex(y[:, 0], y[:, 1]) * (600 + 800j) + 50


@pytest.fixture(scope="module")
def shortener():
    return fitted(ISI)


@pytest.mark.parametrize("taps", [[1, 0.5], [0.8, 0, 0, 0, -0.8], [0.3, 0.8, 1, 0.3]])
def test_it_finds_the_memory_and_the_exact_logits_away_from_the_ends(taps):
    channel = npl.channels.ISI(taps=taps)
    found = fitted(channel)
    assert found.history == len(taps) - 1
    y = channel(bits(4, 200), seeded())
    logits = npl.equalise(started("trellis", found.resized(found.depth, 2**found.depth)), y)
    exact = npl.equalise(npl.models.analytic(channel), y)
    assert (logits.sigmoid() - exact.sigmoid())[:, 20:-20].abs().mean() < 0.01


def test_short_blocks_lose_little_at_their_ends(shortener):
    model = started("trellis", shortener.resized(3, 8))
    own, exact = (
        npl.capacity(ISI, model=one, n=16, frames=2000) for one in (model, npl.models.analytic(ISI))
    )
    assert exact.information_rate - 0.03 < own.information_rate < exact.information_rate + 0.01


def test_symbols_of_two_bits_in_any_unit():
    found = fitted(qpsk)
    assert rate(started("trellis", found.resized(2, 4)), qpsk) == pytest.approx(0.849, abs=0.015)


@pytest.mark.parametrize("states", [1, 2, 3, 4, 8])
def test_lumped_states_give_a_law_with_the_same_marginals(shortener, states):
    y, words = ISI(bits(1, 6), seeded()).double(), torch.tensor(oracles.all_words(6))

    def law(count):
        sections = shortener.resized(3, count)(y)[0].exp().expand(64, -1, -1, -1, -1)
        return log_probability(sections, words).exp()

    assert law(states).sum() == pytest.approx(1) and law(states).min() > 0
    torch.testing.assert_close(law(states) @ words.double(), law(8) @ words.double())


def test_older_bits_help_a_shallow_register():
    channel = npl.channels.ISI(8)
    found = fitted(channel)
    assert found.history == 8
    assert rate(started("trellis", found.resized(4, 16)), channel) > 0.8  # 0.785 without them


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (19, 70)])
def test_the_kernel_agrees_with_the_tensor_search(shortener, depth, shape):
    own, y = shortener.resized(depth, 2**depth), ISI(bits(*shape), seeded())
    torch.testing.assert_close(own(y)[0].exp(), own(y.double())[0].exp().float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("states", [1, 2, 4, 8])
def test_the_kernel_lumps_the_chain_into_the_same_law(shortener, states):
    x = bits(19, 40)
    lumping, y = shortener.resized(3, states), ISI(x, seeded())
    with in_mode(model_kernels=True):
        compiled = lumping(y)[0]
    ours, theirs = (log_probability(sections.exp(), x) for sections in (compiled, lumping(y)[0]))
    torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=1e-3)


def test_it_knows_the_mean_outputs(shortener):
    x = bits(200, 64)
    noise = (ISI(x, seeded()) - shortener.expected(x)[..., 0])[:, 3:]
    assert noise.var().item() == pytest.approx(ISI.noise_var, rel=0.1)


@pytest.mark.parametrize("kind", ["trellis", "nsc"])
def test_models_behind_it_decode_alike_on_both_paths_and_from_a_file(shortener, kind, tmp_path):
    model = started(kind, shortener.resized(3, 4), shaken=0.1)
    npl.save(model, tmp_path / "model.safetensors")
    code = npl.PolarCode(32, range(10, 32), frozen_seed=1)
    y = ISI(code.encode(message := bits(200, code.k)), seeded())
    for size in 1, 4:
        tensor = npl.Decoder(code, model, size, "torch")(y)
        compiled = npl.Decoder(code, npl.load(tmp_path / "model.safetensors"), size)
        assert compiled(y).equal(tensor)
        assert (tensor == message).all(1).float().mean() > 0.3
    on_meta = npl.Decoder(code, copy.deepcopy(model).to("meta"))
    assert on_meta(y.to("meta")).shape == message.shape


@pytest.mark.parametrize("kind", ["trellis", "nsc"])
def test_the_gradient_in_y_passes_through_the_search(shortener, kind):
    model, x = started(kind, shortener.resized(2, 4), shaken=0.1).double(), bits(2, 4)
    y = ISI(x, seeded()).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda own: npl.posteriors(model, x, own), y, atol=1e-4)


def test_a_wild_sample_costs_a_few_bits(shortener):
    model, x = started("trellis", shortener.resized(3, 8)), bits(1, 256)
    y = ISI(x, seeded())
    calm = npl.training_loss(model, x, y)
    y[0, 100] = torch.inf
    assert 0 < 256 * (npl.training_loss(model, x, y) - calm) < 60


@pytest.mark.parametrize("kind", ["trellis", "nsc"])
def test_version_3_models(kind):
    stored = np.load(FIXTURES / "shortened-v3" / "expected.npz")
    model = npl.load(FIXTURES / "shortened-v3" / f"{kind}.safetensors")
    found = npl.posteriors(model, stored["x"], stored["y"])
    assert found.numpy() == pytest.approx(stored[kind], abs=2e-3, rel=2e-3)
