import numpy as np
import oracles
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.evaluation.information_rate import information_rate


@pytest.mark.parametrize("n", [1, 2, 4, 8])
@pytest.mark.parametrize("name", oracles.LAWS)
def test_posteriors_equal_enumeration(name, n):
    channel, states, _ = oracles.LAWS[name]
    x = bits(12, n, seed=n)
    y = channel(x, generator=seeded()).double()
    for order in ["bit_reversed", "natural"][: 2 if states == 1 else 1]:
        found = npl.posteriors(npl.models.analytic(channel), x, y, order).sigmoid()
        expected = [oracles.posteriors(name, *frame, order) for frame in zip(x, y, strict=True)]
        assert found.numpy() == pytest.approx(np.array(expected), abs=1e-6)


def test_large_logits_are_right_too():
    """Probabilities hide errors in the tails, which rank the reliable bits."""
    channel = npl.channels.ISI(taps=[1.0, 0.0], noise_var=0.1)
    x = torch.zeros(8, 8)
    y = channel(x, generator=seeded())
    last = npl.posteriors(npl.models.analytic(channel), x, y)[:, -1]
    assert last.numpy() == pytest.approx(-20 * y.sum(1).numpy(), rel=1e-5)


def test_the_exact_check_node_is_accurate_at_every_size():
    sizes = torch.tensor([1e-6, 1e-3, 0.1, 1, 5, 14])
    a, b = torch.cartesian_prod(torch.cat([sizes, -sizes]), torch.cat([sizes, -sizes])).T
    expected = -2 * torch.atanh(torch.tanh(a.double() / 2) * torch.tanh(b.double() / 2))
    found = npl.models.LLR().check_node(a, b)
    assert found.numpy() == pytest.approx(expected.numpy(), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("channel", "model", "rate"),
    [
        (npl.channels.BSC(0.1), npl.models.analytic, 0.5310),
        (npl.channels.AWGN(0.5), npl.models.analytic, 0.7216),
        (npl.channels.AsymmetricErasure(), npl.models.analytic, 0.4444),
        (npl.channels.Ising(), npl.models.analytic, 0.4504),
        (npl.channels.Ising(), npl.models.memoryless, 0.1887),
        (npl.channels.Trapdoor(), npl.models.analytic, 0.4987),
        (npl.channels.ISI(memory=1), npl.models.analytic, 0.849),
        (npl.channels.ISI(memory=3), npl.models.analytic, 0.881),
    ],
)
def test_information_rates_match_known_values(channel, model, rate):
    """Within four standard errors, plus the 0.002 to which some of the values are known."""
    found = information_rate(model(channel), Simulation(channel), 1024, 200, seeded())
    assert found.information_rate_se < 0.003
    assert abs(found.information_rate - rate) < 4 * found.information_rate_se + 0.002


def test_a_model_with_memory_refuses_natural_order():
    model = npl.models.analytic(npl.channels.Ising())
    with pytest.raises(npl.InputError, match="bit_reversed"):
        npl.Decoder(npl.PolarCode(4, [3], order="natural"), model)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 5e-7), (torch.float64, 1e-14)])
def test_the_exact_check_node_is_accurate_where_exponentials_overflow(dtype, tolerance):
    sizes = torch.tensor(
        [0, 2, 39, 40, 41, 87, 89, 90, 709, 711, 1e5, 1e9, 1.1e9, 1e20], dtype=dtype
    )
    a, b = torch.cartesian_prod(torch.cat([sizes, -sizes]), torch.cat([sizes, -sizes])).T
    expected = a.double().logaddexp(b.double()) - (a.double() + b).logaddexp(
        torch.zeros(1).double()
    )
    # The reference cancels if the two are far apart, and then the smaller one is the answer.
    is_apart = (a.abs() - b.abs()).abs() > 50
    expected[is_apart] = (-(a * b).sign() * a.abs().minimum(b.abs())).double()[is_apart]
    found = npl.models.LLR().check_node(a, b)
    assert found.numpy() == pytest.approx(expected.numpy(), rel=tolerance, abs=1e-14)
