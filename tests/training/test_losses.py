import pytest
import torch
from support import MODELS, seeded

import neuralpolar as npl
from neuralpolar.backends.tensor.sweep import sweep_block
from neuralpolar.channels.sources import Simulation
from neuralpolar.training.losses import batch_loss, soft_targets
from neuralpolar.training.soap import Soap

ISING = npl.channels.Ising()


def test_a_trellis_teachers_targets_are_calibrated_at_every_depth():
    teacher, samples = npl.models.analytic(ISING), Simulation(ISING).draw(20_000, 8, seeded())
    depths = sweep_block(teacher, samples.x, samples.y)
    targets = soft_targets(teacher, samples)
    for depth, target in zip(depths, targets, strict=True):
        for low in 0.0, 0.2, 0.4, 0.6, 0.8:
            chosen = (low <= target) & (target <= low + 0.2)
            error = (depth.bits - target)[chosen].sum()
            assert error.abs() <= 3 * chosen.sum().sqrt()  # six standard errors at most
    leaves = npl.posteriors(teacher, samples.x, samples.y).sigmoid()
    torch.testing.assert_close(targets[-1][:, 0].T, leaves)


@pytest.mark.parametrize("name", ["nsc", "neural_trellis"])
def test_a_model_has_nothing_to_learn_from_itself(name):
    model, samples = MODELS[name](), Simulation(ISING).draw(4, 16, seeded())

    def gradient(teacher):
        parts = torch.autograd.grad(batch_loss(model, samples, teacher), [*model.parameters()])
        return torch.cat([part.flatten() for part in parts]).norm()

    assert gradient(model) < 1e-4 * gradient(None)


def test_soap_solves_an_ill_conditioned_least_squares_problem():
    mixing = torch.linalg.qr(torch.randn(8, 8, generator=seeded()))[0]
    inputs = torch.logspace(0, -2, 8)[:, None] * mixing
    solution = torch.randn(8, 3, generator=seeded(1))
    weights = torch.zeros(8, 3, requires_grad=True)
    optimizer = Soap([weights], 0.05)
    for step in range(600):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 600)
        optimizer.zero_grad()
        (inputs @ (weights - solution)).square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(weights.detach(), solution, atol=0.02, rtol=0)
