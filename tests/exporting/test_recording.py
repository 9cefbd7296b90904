"""Recorded graphs against PyTorch, on the interpreter that a native library holds."""

import numba
import numpy as np
import pytest
import torch
from support import bits, seeded
from torch.nn import functional

import neuralpolar as npl
from neuralpolar import channels
from neuralpolar.backends.kernels.native import graph
from neuralpolar.backends.kernels.vectors.memory import lanes, pointer, vectors, workspace
from neuralpolar.equalisers.shortener import FLOOR, LEAST_LIKELIHOOD
from neuralpolar.exporting.recording import record
from neuralpolar.models import analytic


@numba.njit
def evaluate(recorded, y, result):
    graph.copy(pointer(y), lanes(vectors(recorded.heap)), y.size)
    graph.copy(graph.evaluate(recorded), pointer(result), result.size)


def check(function, y, tolerance=2e-5):
    tape, output = record(function, y.shape)
    heap = workspace(tape.size // 16 + 1, np.float32)
    heap[:] = np.nan
    instructions = np.array(tape.instructions, np.int64).reshape(-1, graph.COLUMNS)
    pools = tape.tables.joined(), tape.constants.joined()
    with torch.no_grad():
        expected = function(y).float().numpy()
    result = np.empty(expected.shape, np.float32)
    recorded = graph.Graph(instructions, *pools, heap, output, (LEAST_LIKELIHOOD, FLOOR))
    evaluate(recorded, y.contiguous().numpy(), result)
    np.testing.assert_allclose(result, expected, rtol=tolerance, atol=tolerance)


def written_in_place(y):
    total = y.new_zeros(3, 5, 40)
    total[:, 1:, 2:35].add_(y[:, :4])
    total[1] = 2 * total[0]
    return total.clamp_(max=1)


TABLE, TAPS = torch.randn(4, 7, generator=seeded()), torch.randn(2, 5, 3, generator=seeded())
FUNCTIONS = {
    "moves": lambda y: torch.cat([y.flip(2), y.roll(3, 2)[:, :2]], 1).mT.unfold(1, 4, 3),
    "padding": lambda y: functional.pad(y, (2, -3, 1, 0), value=7) * torch.arange(32),
    "in place": written_in_place,
    "sums": lambda y: y.sum(1) - y.mean((0, 2), keepdim=True)[0].sum() + y.amax(0).amin(0),
    "softmax": lambda y: (30 * y).softmax(1) + y.log_softmax(2) + y.logsumexp(0),
    "functions": lambda y: y.asinh() + y.tanh() * y.abs().log1p() / (2 + y.sigmoid()).sqrt(),
    "activations": lambda y: functional.softplus(y) + functional.silu(y.relu() - 1) + y**3,
    "powers": lambda y: (y / 2) ** 10 + (y + 4 * (y > 0) - 2) ** -3 + y**0 + y.abs() ** 0.5,
    "truth": lambda y: torch.where((y > 0) & ~(y >= 1), y.floor(), (y <= -1).any(0) * y.round()),
    "infinity": lambda y: (y.round() / (y > 1)).nan_to_num(4, 5, 6),
    "zeros": lambda y: y.clamp(min=0).log().clamp(min=-99) + (-200 * y.abs()).exp(),
    "table": lambda y: TABLE[y.abs().clamp(max=3).long()],
    "products": lambda y: torch.einsum("abi,abj->aij", y, y[..., :18]) @ torch.ones(18, 3),
    "convolution": lambda y: functional.conv1d(y, TAPS, torch.ones(2), stride=2, padding=1),
    "repeats": lambda y: y[:, :3].index_add(1, torch.tensor([2, 0, 2, 2, 1]), y),
    "layer norm": lambda y: functional.layer_norm(y, [33]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_gives_what_pytorch_gives(name):
    check(FUNCTIONS[name], torch.randn(3, 5, 33, generator=seeded(1)))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda y: y if y.sum() > 0 else -y, "a decision on y's values"),
        (lambda y: y[y > 0], "a shape that depends"),
        (lambda y: y.sort().values, "sort"),
        (lambda y: torch.zeros(4).copy_(y), "to write into"),
        (lambda y: y.long() ^ 1, "xor"),
        (lambda y: (y * 1j).imag, "complex"),
        (lambda y: torch.from_numpy(y.numpy()), "cannot be recorded"),
    ],
)
def test_what_has_no_instruction_is_named(function, cause):
    with pytest.raises(npl.InputError, match=cause):
        record(function, [4])


def learned(channel, kind="neural_trellis"):
    return npl.train(channel, kind, steps=3, test_frames=8, validation_frames=4).model


MODELS = {
    "erasures": (channels.BEC(0.3), analytic),
    "Ising": (channels.Ising(), analytic),
    "ISI": (channels.ISI(3), analytic),
    "ISI without memory": (channels.ISI(2), npl.models.memoryless),
    "PAM": (channels.PAM(8), analytic),
    "QAM": (channels.QAM(16), analytic),
    "PSK": (channels.PSK(8), npl.models.memoryless),
    "fading": (channels.Rayleigh(), analytic),
    "trellis": (channels.Ising(), lambda _: npl.load("ising-trellis")),
    "nsc": (channels.Ising(), lambda _: npl.load("ising-nsc")),
    "least squares": (channels.ISI(6), lambda _: npl.load("isi6-trellis")),
    "equaliser": pytest.param(channels.QAM(16), learned, marks=pytest.mark.long),
    "gains": pytest.param(channels.Rayleigh(), learned, marks=pytest.mark.long),
}


@pytest.mark.parametrize(("channel", "make"), MODELS.values(), ids=MODELS)
def test_a_models_logits_are_the_same(channel, make):
    model, y = make(channel), channel(bits(2, 48), generator=seeded())

    def logits(values):
        outputs = torch.view_as_complex(values) if y.is_complex() else values
        return npl.equalise(model, outputs, 48).clamp(-20, 20)

    check(logits, torch.view_as_real(y) if y.is_complex() else y.float(), 2e-3)
