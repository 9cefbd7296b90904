"""The compiled network against PyTorch's layers."""

import copy
from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Samples, Simulation
from neuralpolar.equalisers.shortening import fit_shortener
from neuralpolar.models.perceptron import Perceptron
from neuralpolar.modes import in_mode
from neuralpolar.training.closed_form import baseline_for
from neuralpolar.training.link import as_link
from neuralpolar.training.losses import batch_loss

SIZES = st.sampled_from([1, 2, 7, 16, 17, 33, 64, 70])


@given(SIZES, SIZES, st.integers(1, 3), SIZES, st.sampled_from([1, 5, 32, 33, 200]), st.booleans())
def test_values_and_gradients(inputs, hidden, layers, outputs, rows, follows_x):
    torch.manual_seed(rows)
    network = Perceptron(inputs, hidden, layers, outputs)
    x, aim = (3 * torch.randn(inputs, rows)).T.requires_grad_(follows_x), torch.randn(rows, outputs)

    def results():
        y = network(x)
        return y, *torch.autograd.grad((y * aim).sum(), [x] * follows_x + [*network.parameters()])

    expected = results()
    with in_mode(model_kernels=True):
        found = results()
        assert "Compiled" in type(found[0].grad_fn.next_functions[0][0]).__name__
        with torch.no_grad():
            assert network(x).equal(found[0])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=2e-4)


def test_nan_stays_in_its_row():
    network, x = Perceptron(3, 5, 2, 2), torch.randn(100, 3)
    x[41, 0] = torch.nan
    with in_mode(model_kernels=True):
        assert network(x).isnan().any(1).nonzero().tolist() == [[41]]


@pytest.mark.parametrize("n", [1, 2, 32])
@pytest.mark.parametrize("start", [None, "logit", "sections"])
@pytest.mark.parametrize("embedding", [5, 16])
def test_the_compiled_sweep_gives_the_same_loss_and_gradient(embedding, start, n):
    model, x = npl.models.NSC(embedding, 20, 2, 1), bits(7, n).to(torch.int8)
    source, generator = Simulation(npl.channels.ISI()), seeded()
    if start == "logit":
        model.start_from(copy.deepcopy(equaliser_for_isi()), 1)
    elif start:
        model.start_behind(fit_shortener(model.layout, source, 16, generator).resized(2, 4))
    for weights in model.parameters():
        torch.nn.init.normal_(weights, std=weights.shape[-1] ** -0.5)
    samples = Samples(x, source.send(x, generator))

    def results():
        loss = batch_loss(model, samples, npl.models.analytic(source.channel))
        return loss, *torch.autograd.grad(loss, [*model.parameters()], materialize_grads=True)

    expected = results()
    with in_mode(model_kernels=True):
        torch.testing.assert_close(results(), expected, rtol=1e-3, atol=1e-5)


@cache
def equaliser_for_isi():
    return baseline_for(npl.models.NSC(), as_link(npl.channels.ISI()), 0).fitted_receiver
