"""Training through the decoder: gradients against finite differences."""

import copy
import io

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar import channels, models

MARKOV = npl.InputProcess.markov(0.3)
SMALL = {"hidden": 6, "window": 1}
CASES = {
    "logits": (models.LLR, None),
    "minsum": (lambda: models.LLR("minsum"), None),
    "awgn": (lambda: models.analytic(channels.AWGN()), None),
    "sparse": (models.LLR, npl.Splitting(2, "adrs")),
    "isi": (lambda: models.analytic(channels.ISI(1)), None),
    "long isi": (lambda: models.analytic(channels.ISI(3)), None),
    "shaped isi": (lambda: models.analytic(channels.ISI(1), MARKOV), None),
    "mine": (lambda: models.MINE(**SMALL), None),
    "nsc": (lambda: models.NSC(4, **SMALL), None),
    "shaped nsc": (lambda: models.NSC(4, **SMALL, process=MARKOV), None),
    "trellis": (lambda: models.NeuralTrellis(3, **SMALL), None),
    "drift": (lambda: models.NeuralDrift(**SMALL), None),
    "guarded drift": (lambda: models.NeuralDrift(**SMALL), npl.GuardBands(1)),
}


def check_slope(function, tensors, step, tolerance):
    """Along one random direction."""
    gradients = torch.autograd.grad(function(), tensors, materialize_grads=True)
    directions = [torch.randn_like(own) for own in tensors]
    claimed = sum((a * b).sum() for a, b in zip(gradients, directions, strict=True))
    values = []
    with torch.no_grad():
        for move in step, -2 * step, step:
            for own, direction in zip(tensors, directions, strict=True):
                own += move * direction
            values.append(function().item())
    assert claimed != 0
    assert claimed.item() == pytest.approx((values[0] - values[1]) / (2 * step), **tolerance)


@pytest.mark.parametrize("name", CASES)
def test_posteriors_and_the_loss_have_the_slope_of_their_values(name):
    make, wrapping = CASES[name]
    model, x = make().double(), bits(3, 8)
    sent = wrapping.wrap(x.to(torch.int8), seeded()) if wrapping else x
    is_words = model.layout.variable_length
    y = (channels.Deletion() if is_words else channels.AWGN())(sent, seeded()).double()
    mix = torch.randn(3, 8)
    for tensors in filter(None, [[] if is_words else [y.requires_grad_()], [*model.parameters()]]):
        check_slope(
            lambda: (npl.posteriors(model, x, y, wrapping=wrapping) * mix).sum(),
            tensors,
            1e-6,
            {"rel": 1e-3},
        )
        if not wrapping:  # the loss is float32
            loss = lambda: npl.training_loss(model, x, y)  # noqa: E731
            check_slope(loss, tensors, 2e-3, {"rel": 0.02, "abs": 2e-4})


def test_a_batch_that_is_swept_in_pieces_has_the_same_gradient(monkeypatch):
    model, x = models.NSC(4, **SMALL), bits(20, 8)
    y = channels.AWGN()(x).requires_grad_()

    def gradients():
        return torch.autograd.grad(npl.posteriors(model, x, y).sum(), [y, *model.parameters()])

    whole = gradients()
    monkeypatch.setattr("neuralpolar.models.base.frames_at_once", lambda *_: 3)
    torch.testing.assert_close(gradients(), whole, atol=1e-4, rtol=1e-4)


def test_one_less_the_loss_is_the_rate():
    channel, x = channels.BSC(0.1), bits(400, 256)
    loss = npl.training_loss(models.analytic(channel), x, channel(x, seeded(1)))
    assert 1 - loss.item() == pytest.approx(0.5310, abs=0.01)


def test_a_program_that_wants_only_the_values_need_not_detach_them():
    x = bits(4, 8)
    logits = npl.posteriors(npl.load("ising-nsc"), x, x)
    assert logits.requires_grad
    assert np.asarray(logits).shape == logits.sigmoid().numpy().shape == (4, 8)
    torch.save(logits, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue())).equal(copy.deepcopy(logits))
