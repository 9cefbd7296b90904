"""Every back end against the tensor path, on identical samples."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from support import bits, random_model, seeded

import neuralpolar as npl
from neuralpolar.backends import choice
from neuralpolar.backends.interface import genie_program
from neuralpolar.channels import AWGN, ISI, QAM, Ising
from neuralpolar.design.constructions import reed_muller
from neuralpolar.models import LLR, analytic, memoryless
from neuralpolar.training.closed_form import baseline_for
from neuralpolar.training.link import as_link

NOISY = AWGN(0.8)


@cache
def best(n, k):
    return npl.design_code(analytic(NOISY), NOISY, n, k, frames=300).info_set


def polar(n, k=None, **options):
    return npl.PolarCode(n, best(n, n // 2 if k is None else k), **options)


def both(target, code, model, y, frozen=None, list_size=1, **options):
    """The back end's results, and the tensor path's on the CPU."""
    decoder = npl.Decoder(code, copy.deepcopy(model), list_size, target.name, **options)
    ours = decoder.to(target.device).checked(y, frozen)
    assert decoder.backends_used == {target.name} or not len(y)
    return ours, npl.Decoder(code, model, list_size, "torch", **options).checked(y, frozen)


def check(target, code, model, channel, list_size=1, frames=33, most=0, **options):
    """At most `most` frames may differ, or one in 16 bits. It returns the tensor path's FER."""
    most = max(most, isinstance(model, npl.models.NSC) and target.name == "cuda")
    has_own = not isinstance(code, npl.NRCode)
    message = bits(frames, code.k)
    frozen = bits(frames, code.n - code.k, seed=1) if has_own else None
    y = channel(code.encode(message, frozen), seeded())
    ours, theirs = both(target, code, model, y, frozen, list_size, **options)
    differs = (ours.message != theirs.message).any(1) | (ours.passed != theirs.passed)
    assert differs.sum() <= most
    return (theirs.message != message).any(1).float().mean()


@pytest.mark.parametrize(
    ("rule", "n", "list_size", "options"),
    [
        ("exact", 1024, 1, {"crc": "crc11"}),
        ("minsum", 1024, 1, {"order": "natural", "crc": "crc32"}),
        ("minsum8", 128, 1, {"systematic": True, "crc": "crc6"}),
        ("minsum", 2048, 1, {}),
        ("exact", 16, 1, {}),
        ("minsum", 256, 2, {"crc": "crc11"}),
        ("exact", 256, 8, {"crc": "crc11", "systematic": True}),
        ("minsum", 128, 20, {"order": "natural"}),
        ("exact", 64, 48, {"crc": "crc6"}),
        ("exact", 128, 1, {"convolution": 0o133}),
        ("minsum", 128, 32, {"convolution": 0o133, "crc": "crc6"}),
    ],
)
def test_logits(target, rule, n, list_size, options):
    fer = check(target, polar(n, **options), memoryless(NOISY, rule), NOISY, list_size)
    assert 0 < fer < 1


@pytest.mark.parametrize("list_size", [1, 4])
@pytest.mark.parametrize("convolution", [None, 0o133])
def test_special_nodes_longer_than_a_word(target, list_size, convolution):
    """In turn: frozen, repetition, frozen, parity and free nodes of 64, and a free one of 128."""
    free = [127, *range(193, 320), 383, *range(384, 512)]
    code = npl.PolarCode(512, free, convolution=convolution)
    assert check(target, code, memoryless(NOISY, "minsum"), NOISY, list_size, frames=9) > 0.5


@pytest.mark.parametrize("free", [[], [0], range(1, 64), range(64)])
def test_a_code_that_is_a_single_node(target, free):
    n = 1 if free == [0] else 64
    check(target, npl.PolarCode(n, free), memoryless(NOISY, "minsum"), NOISY, 4)


def test_a_list_of_256(target):
    channel = AWGN(1.5)
    code, model = polar(128, crc="crc11"), analytic(channel)
    assert check(target, code, model, channel, 256, 6) < check(target, code, model, channel, 8, 6)


@pytest.mark.parametrize(
    ("code", "list_size"),
    [
        (npl.NRCode(15, 60), 8),  # with parity-check bits
        (npl.NRCode(40, 108, "downlink", rnti=0x4601), 1),
        (npl.NRCode(401, 1100), 1),  # in two segments
        (npl.PolarCode(48, range(24, 48), matching="shorten_spread", order="natural"), 2),
    ],
)
def test_rate_matched_codes(target, code, list_size):
    channel = AWGN(2.5 if code.k < 20 else 1.1)
    assert 0 < check(target, code, analytic(channel), channel, list_size) < 1


def test_an_adaptive_list(target):
    code, model = polar(128, crc="crc16"), analytic(NOISY)
    fer = check(target, code, model, NOISY, 4, adaptive=True)
    assert 0 < fer < check(target, code, model, NOISY)


@pytest.mark.parametrize(
    ("channel", "list_size"),
    [(ISI(1, 1.5), 1), (ISI(1, 1.5), 8), (ISI(2, 2), 3), (ISI(3, 2.5), 8), (ISI(4, 3), 1)],
)
def test_trellises(target, channel, list_size):
    code = polar(64, crc="crc6", convolution=0o133 if list_size == 3 else None)
    assert 0 < check(target, code, analytic(channel), channel, list_size, frames=17) < 1


def test_a_trellis_whose_symbols_overhang_a_shortened_code(target):
    code, channel = npl.PolarCode(50, range(30, 50), matching="shorten_spread"), QAM(64, 0.1)
    assert check(target, code, analytic(channel), channel, 2) > 0


@pytest.mark.parametrize(
    ("name", "channel", "list_size"),
    [
        ("ising-nsc", Ising(), 1),
        ("isi-nsc", ISI(2, 1), 4),
        ("isi6-nsc", ISI(6), 1),  # it carries sections
        ("isi-trellis", ISI(2, 1), 2),
        ("isi6-trellis", ISI(6), 1),
    ],
)
@pytest.mark.long
def test_shipped_models(target, name, channel, list_size):
    code = polar(32, 24, crc="crc6")
    assert check(target, code, npl.load(name), channel, list_size, frames=33 // list_size) > 0


@pytest.mark.parametrize(
    ("name", "matching", "list_size"),
    [("isi-nsc", "shorten", 1), ("awgn-nsc", "repeat", 2), ("isi6-nsc", "puncture", 4)],
)
def test_nsc_at_any_length(cuda, name, matching, list_size):
    channel = ISI(6 if "6" in name else 2, 1)
    code = npl.design_code(analytic(NOISY), NOISY, 21, 16, matching=matching, frames=300)
    assert check(cuda, code, npl.load(name), channel, list_size, frames=12) > 0


def test_deletions(target):
    """The list holds every word, so only equally likely ones can differ."""
    channel, code, plain = npl.channels.Deletion(0.05), polar(16, 5), npl.PolarCode(16, range(16))
    model, y = analytic(channel), channel(code.encode(bits(12, code.k)), seeded())

    def cost(decoded):
        x = code.encode(decoded.message)
        return model.cost(npl.posteriors(model, x, y) * (1 - 2 * plain.split(x)[0])).sum(1)

    torch.testing.assert_close(
        *map(cost, both(target, code, model, y, None, 32)), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
def test_weights_in_another_precision(target, dtype):
    model = npl.load("ising-nsc").to(dtype)
    assert check(target, polar(32, 24, crc="crc6"), model, Ising(), most=1) > 0


def scrambled(model):
    for weights in model.parameters():  # fresh weights give logits that hardly depend on y
        torch.nn.init.normal_(weights, std=1.5 / weights.shape[-1] ** 0.5)
    return model


@pytest.mark.parametrize(
    ("make", "list_size"),
    [
        (lambda: npl.models.NSC(5, 7, 1, 1), 40),
        (lambda: npl.models.NSC(21, 40, 3, 2), 1),
        (lambda: npl.models.NSC(64, 256, 2, 1), 1),
        (lambda: npl.models.NeuralTrellis(5, 2, 20, 1), 2),
        (lambda: npl.models.NeuralTrellis(1, 0, 8, 3), 4),
        (lambda: npl.models.MINE(1), 1),
    ],
)
def test_networks_of_any_size(target, make, list_size):
    check(target, polar(8, 6), scrambled(make()), NOISY, list_size, frames=17 - list_size // 3)


def test_an_nsc_that_carries_an_equalisers_logit(target):
    channel = QAM(16, 0.25)
    model = npl.models.NSC(4, 8, 1, 0, layout=channel.layout)
    model.start_from(baseline_for(model, as_link(channel), 0).fitted_receiver, 0)
    assert check(target, polar(32), scrambled(model), channel, 2) > 0


@pytest.mark.parametrize("frames", [0, 1, 33])
@pytest.mark.parametrize("list_size", [1, 8])
@pytest.mark.parametrize("shared", [None, "row"])
def test_batches_and_shared_frozen_values(target, frames, list_size, shared):
    code = polar(256, crc="crc11", frozen_seed=5, systematic=list_size == 8)
    frozen = shared and bits(code.n - code.k)
    y = NOISY(code.encode(bits(frames, code.k), frozen), seeded())
    ours, theirs = both(target, code, analytic(NOISY), y, frozen, list_size)
    assert ours.message.equal(theirs.message) and ours.passed.equal(theirs.passed)


@pytest.mark.parametrize("list_size", [1, 8])
@pytest.mark.parametrize("rule", ["exact", "minsum"])
def test_zero_tiny_huge_and_infinite_logits(target, rule, list_size):
    code = polar(256, crc="crc11", frozen_seed=1)
    x = code.encode(message := bits(12, code.k))
    logits, certain = AWGN(0.5).logits(AWGN(0.5)(x, seeded())), (2 * x - 1) * torch.inf
    chosen = torch.rand(x.shape, generator=seeded(1))
    cases = [
        *(logits * scale for scale in (1e5, 1e12, 1e-12 if rule == "minsum" else 0.05)),
        logits.where(chosen > 0.1, 0),
        logits.where(chosen > 0.3, certain),
        certain.where(chosen > 0.2, 0),
        certain.sign() * 3e38,
    ]
    ours, theirs = both(target, code, LLR(rule), torch.stack(cases), None, list_size)
    assert ours.message.equal(theirs.message) and ours.passed.equal(theirs.passed)
    assert (ours.message[-2:] == message).all()
    if list_size == 1:  # a list's order among exact ties is its own
        ours, theirs = both(target, code, LLR(rule), torch.zeros(256))
        assert ours.message.equal(theirs.message)


@pytest.mark.parametrize("name", ["isi-trellis", "isi-nsc"])
def test_huge_and_infinite_outputs(target, name):
    channel, code = ISI(2, 1), polar(32, 24, crc="crc6")
    y = channel(code.encode(bits(8, code.k)), seeded())
    y[:, 5], y[:4, 20] = 1e30, -torch.inf
    ours, theirs = both(target, code, npl.load(name), y, None, 4)
    assert ours.message.equal(theirs.message)


@pytest.mark.parametrize(("name", "list_size"), [("llr", 1), ("llr", 8), ("isi", 1), ("nsc", 1)])
def test_nan_is_refused(target, name, list_size):
    model = {"llr": LLR, "isi": lambda: analytic(ISI(1)), "nsc": lambda: npl.load("ising-nsc")}[
        name
    ]()
    code = polar(256, crc="crc11") if name == "llr" else polar(32, 24, crc="crc6")
    y = torch.ones(3, code.n)
    y[2, 7] = torch.nan
    with pytest.raises(npl.InputError, match="y holds NaN"):
        npl.Decoder(code, model, list_size, target.name).to(target.device)(y)


def test_outputs_in_any_dtype_and_layout(target):
    code = polar(1024, crc="crc11")
    y = NOISY(code.encode(bits(3, code.k)), seeded()).half()
    decoder = npl.Decoder(code, analytic(NOISY), 1, target.name).to(target.device)
    expected, y = decoder(y.float()), y.to(target.device)
    shifted = torch.cat([y.new_zeros(1), y.flatten()]).float()[1:].view_as(y)
    for form in y, y.double(), y.float().T.contiguous().T, shifted, y.float().requires_grad_():
        assert decoder(form).cpu().equal(expected)


@pytest.mark.parametrize("name", ["exact", "minsum", "trellis", "nsc", "neural_trellis"])
@pytest.mark.parametrize(("n", "frames"), [(2, 3), (64, 37)])
def test_the_genie_equals_the_sweep(target, name, n, frames):
    model, x = random_model(name, np.random.default_rng(1)), bits(frames, n).to(torch.int8)
    y = getattr(model, "channel", AWGN(0.7))(x, generator=seeded())
    program, device = genie_program(n, "bit_reversed"), torch.device(target.device)
    with torch.no_grad():
        expected = choice.genie("torch", program, model, x.device)(x, y)
        genie = choice.genie(target.name, program, model.to(device), device)
        sums = genie(x.to(device), y.to(device)).float().cpu()
    is_half = (name, target.name) == ("nsc", "cuda")
    torch.testing.assert_close(sums[1:], expected[1:], rtol=0.02 if is_half else 2e-3, atol=1e-5)
    assert (sums[0] - expected[0]).abs().mean() < 0.02 * frames  # near-ties go either way


@pytest.mark.long
@pytest.mark.parametrize("seed", range(24))
def test_random_codes_and_models(target, seed):
    random = np.random.default_rng(seed)
    model = random_model(["exact", "minsum", "trellis", "neural_trellis"][seed % 4], random)
    n, list_size = 2 ** int(random.integers(1, 8)), int(random.choice([1, 2, 3, 8, 20, 40, 100]))
    free = np.flatnonzero(random.random(n) < random.random() * np.linspace(0, 3, n))
    options = [{}, {"systematic": True}, {"convolution": 0o171}][random.integers(3)]
    code = npl.PolarCode(n, free, crc=0b1011 if len(free) > 3 else None, **options)
    check(target, code, model, getattr(model, "channel", NOISY), list_size, frames=5)


@pytest.mark.long
@pytest.mark.parametrize(("name", "list_size"), [("exact", 1), ("minsum", 2), ("trellis", 1)])
def test_the_longest_code(target, name, list_size):
    n, channel = 2**16, ISI(1, 0.3) if name == "trellis" else AWGN(0.25)
    model = analytic(channel) if name == "trellis" else memoryless(channel, name)
    code = npl.PolarCode(n, reed_muller(n)[: n // 4], crc="crc32")
    assert check(target, code, model, channel, list_size, frames=2) == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "channel", "k", "frames"),
    [
        ("ising-nsc", Ising(), 40, 400),
        ("ising-trellis", Ising(), 40, 600),
        ("sct", Ising(), 40, 1000),
    ],
)
def test_under_one_frame_in_a_hundred_differs(target, name, channel, k, frames):
    """With 16-bit networks, and with the ties of a discrete channel."""
    model = analytic(channel) if name == "sct" else npl.load(name)
    code = npl.design_code(analytic(channel), channel, 128, k, frames=2000)
    assert 0.03 < check(target, code, model, channel, frames=frames, most=frames // 100 - 1) < 0.3


@pytest.mark.parametrize(("list_size", "paths"), [(8, 2), (32, 8), (48, 1)])
def test_only_the_best_paths_try_the_crc(target, list_size, paths):
    code, channel = polar(64, crc="crc6"), AWGN(1.2)
    fer = check(target, code, analytic(channel), channel, list_size, 100, crc_paths=paths)
    assert fer > check(target, code, analytic(channel), channel, list_size, 100)
