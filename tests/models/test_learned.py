import oracles
import pytest
import torch
from support import MODELS, bits, seeded

import neuralpolar as npl
from neuralpolar.channels.layout import Layout
from neuralpolar.models.trellis import log_probability


def test_the_forward_algorithm_equals_the_sum_over_leaves():
    model, x, y = MODELS["neural_trellis"](), bits(5, 16), torch.randn(5, 16, generator=seeded())
    u = torch.tensor(x.numpy() @ oracles.generator_matrix(16, "bit_reversed") % 2)
    by_leaves = torch.nn.functional.logsigmoid(npl.posteriors(model, x, y) * (2 * u - 1)).sum(1)
    torch.testing.assert_close(log_probability(model.embed(y), x), by_leaves)


def test_the_forward_algorithms_gradient_equals_finite_differences():
    sections = torch.rand(2, 5, 2, 3, 3, dtype=torch.float64, generator=seeded()) + 0.1
    x = bits(2, 5)
    assert torch.autograd.gradcheck(lambda s: log_probability(s, x), sections.requires_grad_())


@pytest.mark.parametrize("kind", [npl.models.NSC, npl.models.NeuralTrellis])
def test_calibration_removes_scale_and_offset(kind):
    model = kind(window=2, layout=Layout(3, (2,), True))
    y = torch.randn(40, 6, 2, dtype=torch.complex128, generator=seeded())
    found = []
    for outputs in y, y * 1e-9 + 5e-4, y * 1e30:
        model.reader.calibrate(outputs)
        found.append(npl.posteriors(model, bits(40, 16), outputs))
    for other in found[1:]:
        torch.testing.assert_close(other, found[0], atol=1e-4, rtol=0)


def test_the_window_reaches_exactly_as_far_as_stated():
    model, y = npl.models.NeuralTrellis(window=2), torch.zeros(2, 12)
    y[1, 6] = 1
    sections = model.embed(y)
    changed = (sections[0] - sections[1]).abs().flatten(1).amax(1) > 1e-7
    assert changed.nonzero().flatten().tolist() == [4, 5, 6, 7, 8]
