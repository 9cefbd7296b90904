"""The polar codes of 5G NR."""

import json

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES, bits, outside_data, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, ISI
from neuralpolar.codes.polar import matching_of, placement_of
from neuralpolar.models import LLR


def as_bits(text):
    return torch.tensor(list(map(int, text)))


def test_outside_vectors_encode_and_decode():
    vectors = json.loads(outside_data("nr/vectors.json").read_text())
    assert len(vectors) == 33
    for own in vectors:
        code = npl.NRCode(own["k"], own["length"], own["link"], own.get("rnti", 0))
        message, sent = as_bits(own["message"]), as_bits(own["sent"])
        assert code.encode(message).equal(sent), code
        found = npl.Decoder(code, LLR(), 8).checked(4.0 * sent - 2)
        assert found.passed and (found.message == message).all(), code


@st.composite
def codes(draw):
    link = draw(st.sampled_from(["uplink", "uplink", "downlink"]))
    low, high = draw(st.sampled_from([(12, 19), (20, 140), (141, 1012), (1013, 1706)]))
    k = draw(st.integers(low, high) if link == "uplink" else st.integers(12, 140))
    least = k + (24 if link == "downlink" else 9 if k < 20 else 11 if k < 1013 else 22 + k % 2)
    length = draw(st.integers(least, 3 * least) | st.integers(least, 8192))
    return npl.NRCode(k, length, link, draw(st.integers(0, 65535)) * (link == "downlink"))


@given(codes(), st.sampled_from([1, 8]))
def test_every_size_comes_back(code, size):
    x = code.encode(message := bits(2, 3, code.k))
    found = npl.Decoder(code, LLR(), size).checked(6.0 * x - 3)
    assert x.shape == (2, 3, code.length) and found.passed.all()
    assert (found.message == message).all()


def test_the_sizes_at_the_edges_have_room_for_their_bits():
    sizes = [(k, k + 9 + extra) for k in range(12, 20) for extra in range(0, 200, 3)]
    for k, length in [*sizes, (1012, 1023), (1706, 1728), (359, 8192), (360, 16385)]:
        code = npl.NRCode(k, length)
        assert len(code.info_set) == -(-k // code.segments) + code.crc.length


@pytest.mark.parametrize(
    "sizes", [(15, 60, "uplink"), (30, 100, "downlink"), (361, 1089, "uplink")]
)
def test_both_paths_agree_in_noise_and_the_crc_tells_wrong_frames(sizes):
    code, channel = npl.NRCode(*sizes), AWGN(1.25 if sizes[0] < 300 else 1.15)
    y = channel(code.encode(message := bits(100, code.k)), seeded())
    own, tensor = (
        npl.Decoder(code, npl.models.analytic(channel), 4, backend).checked(y)
        for backend in ("auto", "torch")
    )
    is_right = (own.message == message).all(1)
    assert own.message.equal(tensor.message) and own.passed.equal(tensor.passed)
    assert 5 < is_right.sum() < 98 and (own.passed != is_right).sum() <= 6


def test_the_downlink_crc_covers_leading_ones_and_the_rnti():
    code, message = npl.NRCode(20, 256, "downlink", 0xBEEF), bits(20)
    u = code.encode(message).numpy()[matching_of(code).places.argsort()]
    u = u @ oracles.generator_matrix(256, "natural") % 2
    check = oracles.crc_by_long_division([1] * 24 + message.tolist(), 0x1B2B117)
    payload = [*message.tolist(), *np.array(check) ^ as_bits(f"{0xBEEF:024b}").numpy()]
    assert u[placement_of(code, torch.device("cpu")).info_set].tolist() == payload
    logits = 8.0 * code.encode(message) - 4
    assert not npl.Decoder(npl.NRCode(20, 256, "downlink", 1), LLR(), 8).checked(logits).passed


def test_a_channel_with_memory_is_equalised_first():
    code, channel = npl.NRCode(40, 120), ISI()
    rows = npl.compare(channel, ["exact", "isi-trellis"], code=code, max_frames=200)
    assert [row.label for row in rows] == ["sc", "equalised", "neural_trellis"]
    assert rows[0].fer > 0.2 and max(rows[1].fer, rows[2].fer) < 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((11, 100), "12 to 1706"),
        ((141, 400, "downlink"), "1 to 140"),
        ((12, 20), "21 to 8192"),
        ((1013, 1035), "1036 to 16385"),
        ((32, 432, "broadcast"), "only 864"),
        ((32, 100, "uplink", 5), "for the downlink"),
        ((32, 100, "downlink", 2**16), "0 to 65535"),
        ((32, 100, "sidelink"), "uplink, downlink, broadcast"),
    ],
)
def test_sizes_outside_the_standard_get_the_range(arguments, cause):
    with pytest.raises(npl.InputError, match=cause):
        npl.NRCode(*arguments)


@pytest.mark.parametrize("name", ["nr", "pac", "punctured"])
def test_version_4_codes(name, tmp_path):
    code = npl.load_code(FIXTURES / "codes-v4" / f"{name}.json")
    stored = json.loads((FIXTURES / "codes-v4" / "expected.json").read_text())[name]
    assert code.encode(as_bits(stored["message"])).equal(as_bits(stored["x"]))
    npl.save_code(code, tmp_path / "code.json")
    assert npl.load_code(tmp_path / "code.json") == code
