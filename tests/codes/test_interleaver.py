"""Interleaved codes, against plain ones whose bits are permuted by hand."""

import hashlib

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl


def documented_order(seed, n):
    keys = hashlib.shake_256(b"interleaver" + seed.to_bytes(8, "big")).digest(8 * n)
    return sorted(range(n), key=lambda place: keys[8 * place : 8 * place + 8])


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    "form",
    [
        {"n": 32},
        {"n": 31, "matching": "puncture"},
        {"n": 32, "order": "natural", "systematic": True},
    ],
)
def test_it_permutes_the_word_and_decodes_as_the_plain_code_does(form, backend, tmp_path):
    plain, code = (
        npl.PolarCode(info_set=range(24, 31), interleaver=own, **form) for own in (None, 7)
    )
    order, messages = documented_order(7, code.n), bits(50, code.k)
    assert code.encode(messages).equal(plain.encode(messages)[:, order])
    assert code.split(code.encode(messages))[0].equal(messages)
    y = torch.randn(50, code.n, generator=seeded())
    for make in lambda own: npl.Decoder(own, npl.models.LLR(), 2, backend), npl.BeliefPropagation:
        assert make(code)(y[:, order]).equal(make(plain)(y))
    npl.save_code(code, tmp_path / "code.json")
    assert npl.load_code(tmp_path / "code.json") == code != plain


def test_a_model_with_memory_decodes_from_its_logits():
    code, model = (
        npl.PolarCode(32, range(20, 32), interleaver=0),
        npl.models.analytic(npl.channels.ISI()),
    )
    y = npl.channels.ISI()(code.encode(bits(40, code.k)), seeded())
    assert npl.Decoder(code, model)(y).equal(
        npl.Decoder(code, npl.models.LLR())(npl.equalise(model, y))
    )


@pytest.mark.long
def test_the_design_takes_one_only_where_it_helps():
    def designed(channel, **options):
        return npl.design_code(
            npl.models.analytic(channel), channel, 256, 128, frames=3000, **options
        )

    slow = npl.channels.Rayleigh(doppler=0.02)
    codes = designed(slow), designed(slow, interleaver=False)
    assert [own.interleaver for own in codes] == [0, None]
    fers = [npl.simulate(npl.Decoder(own, npl.models.analytic(slow)), slow).fer for own in codes]
    assert fers[0] < 0.6 * fers[1]
    for steady in npl.channels.AWGN(), npl.channels.Rayleigh(), npl.channels.Ising():
        assert designed(steady).interleaver is None


def test_what_it_does_not_go_with_is_refused():
    with pytest.raises(npl.InputError, match="does not go with"):
        npl.PolarCode(16, [15], wrapping=npl.Splitting(4), interleaver=0)
    with pytest.raises(npl.InputError, match="interleaver"):
        npl.PolarCode(16, [15], interleaver=np.float32(0.5))
