"""Systematic codes, the other sign of soft values, and Sionna."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import bits, seeded

import neuralpolar as npl


@given(st.sets(st.integers(0, 31)), st.sampled_from([None, 5]), st.booleans())
def test_a_systematic_word_shows_its_message_and_is_a_codeword(info_set, seed, is_natural):
    order = "natural" if is_natural else "bit_reversed"
    code = npl.PolarCode(32, info_set, order, frozen_seed=seed, systematic=True)
    plain = npl.PolarCode(32, info_set, order, frozen_seed=seed)
    message = bits(9, code.k)
    x = code.encode(message)
    places = [i if is_natural else int(f"{i:05b}"[::-1], 2) for i in sorted(info_set)]
    assert x[:, places].equal(message)
    assert plain.encode(plain.split(x)[0]).equal(x.to(torch.int8))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("list_size", [1, 8])
def test_a_systematic_code_checks_its_crc_on_the_message(backend, list_size):
    channel = npl.channels.AWGN(0.6)
    model = npl.models.analytic(channel)
    code = npl.design_code(model, channel, 64, 20, crc="crc16", method="gaussian", systematic=True)
    x = bits(300, 64)
    message, frozen = code.split(x)
    assert code.encode(message, frozen).equal(x.to(torch.int8))
    decoded = npl.Decoder(code, model, list_size, backend).checked(channel(x, seeded(1)), frozen)
    right = (decoded.message == message).all(1)
    assert (0.9 if list_size > 1 else 0.5) < right.float().mean() < 1
    assert right[decoded.passed].all() and decoded.passed[right].float().mean() > 0.98


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_llrs_of_the_other_sign(backend):
    code, message = npl.PolarCode(8, [3, 5, 6, 7]), bits(20, 4)
    llrs = 1.0 - 2 * code.encode(message)
    model = npl.models.LLR(positive_means=0)
    assert npl.Decoder(code, model, backend=backend)(llrs).tolist() == message.tolist()


def test_codewords_cross_decode_with_sionna():
    polar = pytest.importorskip("sionna.phy.fec.polar", reason="the extra `bench` is not installed")
    frozen, info_set = polar.utils.generate_5g_ranking(64, 128)
    code, channel = npl.PolarCode(128, np.array(info_set), "natural"), npl.channels.AWGN(0.2)
    message = bits(50, 64).float()
    theirs, ours = polar.PolarEncoder(frozen, 128, device="cpu")(message), code.encode(message)
    assert ours.equal(theirs)
    logits = [channel.logits(channel(x, seeded(1))) for x in (ours, theirs)]
    assert polar.PolarSCDecoder(frozen, 128, device="cpu")(logits[0]).equal(message)
    assert npl.Decoder(code, npl.models.LLR())(logits[1]).float().equal(message)
