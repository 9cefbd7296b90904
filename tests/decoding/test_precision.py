"""Autocast, and models and outputs of other precisions."""

import copy
from contextlib import nullcontext
from functools import cache

import pytest
import torch
from support import bits, seeded

import neuralpolar as npl

ISING, AWGN, DELETION = npl.channels.Ising(), npl.channels.AWGN(), npl.channels.Deletion(0.01)


def faint(x):
    """A link that is recorded in nanoamperes."""
    return 1e-9 * (3 + AWGN(x))


def trained(name, **options):
    return npl.train(faint, name, validation_frames=4, test_frames=4, **options).model


CASES = {
    "logits": lambda: (AWGN, npl.models.analytic(npl.channels.AWGN())),
    "rare": lambda: (c := npl.channels.GilbertElliott(1e-9, 0.1, 1e-9), npl.models.analytic(c)),
    "isi": lambda: (c := npl.channels.ISI(), npl.models.analytic(c)),
    "deletion": lambda: (DELETION, npl.models.analytic(DELETION)),
    "nsc": lambda: (ISING, npl.load("ising-nsc")),
    "shaped": lambda: (ISING, npl.load("ising-shaped")),
    "mine": lambda: (faint, trained("mine", steps=60)),
    "started trellis": lambda: (faint, trained("neural_trellis", steps=1, equaliser=True)),
    "started nsc": lambda: (faint, trained("nsc", steps=1, equaliser=True)),
}


@cache
def case(name):
    channel, model = CASES[name]()
    code = npl.design_code(model, channel, 64, 8, crc="crc6", frames=300)
    y = channel(code.encode(bits(64, 8)))
    return model, code, y, npl.Decoder(code, model)(y)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["autocast", "half", "bfloat16", "double"])
def test_decoding_holds(name, way):
    model, code, y, plain = case(name)
    if way != "autocast":
        model = getattr(copy.deepcopy(model), way)()
        y = y if way == "half" and y.abs().max() < 1e-6 else getattr(y, way)()
    with torch.autocast("cpu", torch.bfloat16) if way == "autocast" else nullcontext():
        for backend in "auto", "auto", "torch":
            assert (npl.Decoder(code, model, 1, backend)(y) != plain).any(1).sum() <= 3
        assert npl.Decoder(code, model, 2).checked(y).passed.sum() >= 56
        assert npl.equalise(model, y, 64).isfinite().all()
        assert not npl.posteriors(model, code.encode(plain, generator=seeded()), y).isnan().any()


@pytest.mark.parametrize("name", ["neural_trellis", "nsc"])
@pytest.mark.long
def test_training_in_mixed_precision(name):
    model = trained(name, steps=20, equaliser=True, precision="bf16-mixed")
    assert model.provenance["information_rate"] == pytest.approx(0.7216, abs=0.04)
