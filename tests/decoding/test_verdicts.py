"""Frames that must not pass, and counts that must not add."""

import itertools

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, BEC, BSC, ISI, QAM, Deletion, Ising
from neuralpolar.models import LLR, analytic

HEAVY = [index for index in range(64) if index.bit_count() >= 3]
CODES = {
    "crc": npl.PolarCode(64, HEAVY, crc="crc11"),
    "plain": npl.PolarCode(64, HEAVY),
    "coset": npl.PolarCode(64, HEAVY, crc="crc6", frozen_seed=1, systematic=True),
    "pac": npl.PolarCode(64, HEAVY, convolution=0o133),
    "shortened": npl.PolarCode(60, HEAVY[:4], matching="shorten"),
    "broadcast": npl.NRCode(32, 864, "broadcast"),
    "uplink": npl.NRCode(16, 64),
}
SILENT = {
    "logits": (LLR, 0.0),
    "offset": (LLR, -1e-3),
    "rounded": (lambda: LLR("minsum8"), torch.tensor([0.01, -0.02])),
    "erasures": (lambda: analytic(BEC(0.3)), 2),
    "trellis": (lambda: analytic(ISI()), 0.0),
    "qam": (lambda: analytic(QAM(16)), 0j),
    "learned": (lambda: npl.load("awgn-nsc"), 0.0),
    "learned trellis": (lambda: npl.load("isi-trellis"), 0.0),
}


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("kind", SILENT)
def test_a_frame_without_information_fails(code, kind):
    code, (make, value) = CODES[code], SILENT[kind]
    size = (model := make()).layout.block_shape(code.length)[0]
    y = torch.as_tensor(value).flatten().repeat(size)[:size]
    assert not npl.Decoder(code, model, 4, "torch").checked(y).passed


@pytest.mark.parametrize("size", [1, 8])
def test_silence_fails_on_every_path_to_a_verdict(size):
    y, code = torch.zeros(2, 64), CODES["crc"]
    y[1, :20] = -3  # fewer logits than the message has bits
    for decoder in npl.Decoder(code, LLR(), size, adaptive=size > 1), npl.BeliefPropagation(code):
        assert not decoder.checked(y).passed.any()
        assert not (soft := decoder.soft(y)).passed.any() and not soft.confidence.any()
    assert not npl.Decoder(CODES["plain"], analytic(Deletion()), size).checked([[-1]]).passed


@pytest.mark.parametrize(
    "channel", [AWGN(1e-12), BSC(0), BEC(0), Ising(), QAM(16, noise_var=1e-4), ISI(noise_var=0.01)]
)
def test_the_zero_word_passes_if_it_was_sent(channel):
    y = channel(torch.zeros(64), seeded())
    assert npl.Decoder(CODES["crc"], analytic(channel)).checked(y).passed


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_fewer_paths_that_try_the_crc_give_fewer_false_passes(backend):
    """In noise, each path passes a CRC of 6 bits with a probability near 1/64."""
    code, y = npl.PolarCode(64, HEAVY, crc="crc6"), torch.randn(3000, 64, generator=seeded())
    for paths in 1, 8, None:
        passed = npl.Decoder(code, LLR(), 32, backend, crc_paths=paths).checked(y).passed
        expected = 1 - (63 / 64) ** (paths or 32)
        assert passed.float().mean().item() == pytest.approx(expected, rel=0.25, abs=0.008)


@pytest.mark.parametrize("k", [1, 7, 11])
def test_a_short_dci_is_padded_with_zeros(k):
    short, full = (npl.NRCode(size, 108, "downlink", 0x4601) for size in (k, 12))
    message = bits(20, k).to(torch.int8)
    x = short.encode(message)
    assert x.equal(full.encode(torch.nn.functional.pad(message, (0, 12 - k))))
    for decoder in npl.Decoder(short, LLR(), 4), npl.BeliefPropagation(short):
        assert decoder(8.0 * x - 4).equal(message)
    assert not npl.Decoder(short, LLR()).checked(8.0 * full.encode([1] * 12) - 4).passed
    assert npl.simulate(npl.Decoder(short, analytic(AWGN(0.2))), AWGN(0.2), max_frames=50).fer == 0


@pytest.mark.parametrize("crc", [None, "crc6"])
def test_zeros_that_a_recorder_put_in_are_named(crc, tmp_path):
    code, channel = npl.PolarCode(64, HEAVY, crc=crc), AWGN(0.1)
    y = channel(code.encode(bits(20, code.k)), seeded())
    y.view(-1)[64 * 3 + 40 : 64 * 5 + 12] = 0
    np.save(tmp_path / "y.npy", y.numpy())
    with pytest.warns(UserWarning, match="3-5"):
        npl.decode_file(
            npl.Decoder(code, analytic(channel)), tmp_path / "y.npy", tmp_path / "m.npy"
        )


@pytest.mark.parametrize(
    "code",
    [
        CODES["broadcast"],
        npl.NRCode(400, 1100),
        npl.NRCode(8, 108, "downlink", 7),
        npl.PolarCode(
            60, [index for index in HEAVY if index % 16 < 15], crc="crc11", matching="shorten"
        ),
        npl.PolarCode(64, HEAVY, crc="crc11", convolution=0o133),
        npl.PolarCode(64, HEAVY, crc="crc11", wrapping=npl.Splitting(16)),
    ],
    ids=repr,
)
def test_the_advice_on_the_sign_works_for_every_code(code, tmp_path):
    message, files = bits(8, code.k), (tmp_path / "y.npy", tmp_path / "m.npy")
    np.save(files[0], 4 - 8.0 * code.encode(message) + torch.randn(8, code.length))
    with pytest.raises(npl.InputError, match="positive_means=0"):
        npl.decode_file(npl.Decoder(code, LLR()), *files)
    npl.decode_file(npl.Decoder(code, LLR(positive_means=0)), *files)
    assert (np.load(files[1]) == message.numpy()).all()


def test_shards_never_share_frames_and_only_like_counts_add():
    def count(channel=AWGN(1), info=3, size=1, **options):  # noqa: B008
        decoder = npl.Decoder(npl.PolarCode(4, [info]), analytic(channel), size)
        return npl.simulate(decoder, channel, max_frames=9000, min_frame_errors=10**9, **options)

    shards = [count(shard=shard, shards=3, generator=seeded(1)) for shard in range(3)]
    assert len({shard.frame_errors for shard in shards}) > 1
    assert (shards[0] + shards[1] + shards[2]).frames == (count() + count(seed=1)).frames // 2
    with pytest.raises(npl.InputError, match="share their frames"):
        shards[0] + shards[1] + shards[0]
    for other, cause in [
        (count(seed=1, info=2), "two codes"),
        (count(AWGN(0.5), seed=1), "two channels"),
        (count(seed=1, size=2), "two list sizes"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            count() + other


def test_a_recording_is_counted_once():
    x = bits(4000)
    capture = npl.Capture(x, 4 * x - 2 + torch.randn(4000), track=False)
    decoder = npl.Decoder(npl.PolarCode(4, [3]), LLR())
    whole, *halves = (
        npl.simulate(decoder, capture, seed=seed, shard=shard, shards=shards)
        for seed, shard, shards in [(0, 0, 1), (1, 0, 2), (2, 1, 2)]
    )
    assert (halves[0] + halves[1]).frames == whole.frames
    with pytest.raises(npl.InputError, match="share their frames"):
        whole + halves[1]


@pytest.mark.parametrize(("name", "size"), itertools.product(["crc", "pac", "uplink"], [1, 4]))
def test_a_default_dtype_of_float64_and_conjugated_views_change_nothing(name, size):
    code, channel = CODES[name], QAM(4)
    y = channel(code.encode(bits(5, code.k)), seeded())
    expected = npl.Decoder(code, analytic(channel), size).soft(y)
    torch.set_default_dtype(torch.float64)
    try:
        soft = npl.Decoder(code, analytic(channel), size).soft(y.conj().resolve_conj().conj())
    finally:
        torch.set_default_dtype(torch.float32)
    assert soft.message.equal(expected.message)
    torch.testing.assert_close(soft.logits.float(), expected.logits.float(), atol=1e-3, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_tracing_is_refused():
    with pytest.raises(npl.InputError, match="trace"):
        torch.jit.trace(npl.Decoder(CODES["plain"], LLR()), torch.randn(2, 64))


@pytest.mark.filterwarnings("ignore:.*could not be decoded")
def test_a_list_that_nobody_asked_for_makes_at_most_eight_tries(tmp_path):
    code, files = npl.PolarCode(64, HEAVY, crc="crc16"), (tmp_path / "y.npy", tmp_path / "m.npy")
    np.save(files[0], 3 * torch.randn(2**17, 64, generator=seeded()))
    done = npl.decode_file(npl.Decoder(code, LLR()), *files)
    assert done.frames - len(done.bad_frames) <= 8 * 2
