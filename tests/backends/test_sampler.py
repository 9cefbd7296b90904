"""The kernel that makes a simulation's frames, against the encoder and the channels' laws."""

import numpy as np
import pytest
import torch
from host_cuda import CARD
from scipy import stats
from support import agrees, seeded

import neuralpolar as npl
from neuralpolar.backends import choice
from neuralpolar.backends.cuda.compiler import Variant
from neuralpolar.channels import (
    AWGN,
    BSC,
    ISI,
    PAM,
    QAM,
    AsymmetricErasure,
    FiniteState,
    GilbertElliott,
    Ising,
    MANoise,
    Rayleigh,
    Trapdoor,
)

CODE = npl.PolarCode(128, range(64, 128), crc="crc11", frozen_seed=3)
PLAIN = npl.PolarCode(70, range(60, 70), matching="shorten_spread")


def drawn(cuda, code, channel, frames, is_coset=True, seed=0):
    """The sent words by the tensor encoder, and y."""
    sent = choice.sampler(code, channel, is_coset, seeded(seed, cuda.device)).draw(0, frames)
    return code.encode(sent.message, sent.frozen).cpu(), sent.y.cpu()


@pytest.mark.parametrize(
    ("code", "is_coset"),
    [
        (CODE, True),
        (CODE, False),
        (npl.PolarCode(4, [3]), True),
        (npl.PolarCode(2048, range(900, 2048), "natural", "crc32", systematic=True), True),
        (npl.PolarCode(128, range(64, 128), convolution=0o133, crc="crc6"), True),
        (npl.PolarCode(45, range(48, 64), matching="repeat"), True),
        (npl.NRCode(15, 60), False),
        (npl.NRCode(40, 300, "downlink", 0x4601), False),
    ],
)
def test_it_sends_the_codeword_of_its_message(cuda, code, is_coset):
    x, y = drawn(cuda, code, AWGN(1e-4), 40, is_coset)
    assert x.equal((y < 0).to(x.dtype))
    assert abs(x.float().mean() - 0.5) < 2 / x.numel() ** 0.5 + 0.03


def test_its_bits_are_uniform_and_its_noise_is_white(cuda):
    x, y = drawn(cuda, CODE, AWGN(4), 1500)
    noise = ((y - (1 - 2 * x)) / 2).double()
    assert stats.kstest(noise.flatten(), "norm").pvalue > 0.01
    assert stats.binomtest(int((noise.abs() > 3.5).sum()), noise.numel(), 4.6526e-4).pvalue > 0.01
    columns = torch.cat([x, noise, noise.square(), noise.roll(1, 0)], 1)
    assert (torch.corrcoef(columns.T) - torch.eye(512)).abs().max() < 0.2  # squares have wide tails
    assert (torch.corrcoef(torch.cat([x, noise], 1).T) - torch.eye(256)).abs().max() < 5 / 1500**0.5


PROBE = """
void probe(const uint4* counter, uint64 key, uint4* words, const uint2* bits, float2* pairs) {
    *words = philox(*counter, key);
    pairs[threadIdx.x] = normal_pair(bits[threadIdx.x].x, bits[threadIdx.x].y);
}
"""


def test_the_published_vector_and_the_far_tail():
    variant = Variant("random.cuh", "probe", 32, {})
    vars(variant)["text"] = variant.text + PROBE
    counter = torch.tensor([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344]).to(torch.uint32)
    ranks = torch.tensor([0, *(2**i for i in range(31))])  # of 2^48, for the radius
    bits = torch.stack([ranks >> 16, (ranks & 0xFFFF) << 16 | 0x8000], 1).to(torch.uint32)
    words, pairs = torch.zeros_like(counter), torch.zeros(32, 2)
    CARD.load(variant)(1, counter, 0x299F31D0_A4093822, words, bits, pairs)
    assert words.tolist() == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]  # from Random123
    expected = stats.rayleigh.isf((ranks.numpy() + 0.5) / 2**48)
    assert pairs[:, 0].numpy() == pytest.approx(expected, rel=1e-5) and pairs[0, 0] > 8.2


def test_a_frame_follows_from_its_number_and_shards_share_none(cuda):
    sampler = choice.sampler(CODE, AWGN(4), True, seeded(0, cuda.device))
    whole, part, far = sampler.draw(0, 30), sampler.draw(17, 5), sampler.draw(2**32, 30)
    assert part.y.equal(whole.y[17:22]) and part.message.equal(whole.message[17:22])
    other = drawn(cuda, CODE, AWGN(4), 30, seed=1)[1]
    assert len(torch.cat([whole.y.cpu(), far.y.cpu(), other]).unique()) > 0.999 * 90 * 128


def moments(x, y):
    """Of y, with itself and with the bits near it, at every place."""
    values = (torch.view_as_real(y) if y.is_complex() else y).flatten(1).double()
    columns = torch.cat([torch.ones(len(x), 1), 1 - 2 * x, values], 1)
    if y.ndim == 3:  # a faded symbol follows its bits only through its gain
        columns = torch.cat(
            [columns, torch.view_as_real(y[..., 0] * y[..., 1].conj()).flatten(1)], 1
        )
    means = columns.T @ columns / len(x)
    return means, (columns.square().T @ columns.square() / len(x) - means.square()) / len(x)


THREE_STATES = FiniteState(
    *(np.random.default_rng(0).dirichlet([0.3] * 3, s) for s in [(3, 2), (3, 2, 3)])
)


@pytest.mark.parametrize(
    "channel",
    [
        ISI(3, 0.1),
        MANoise(),
        PAM(8),
        QAM(64),
        Rayleigh("qam", 16, block=3),
        BSC(0.2),
        AsymmetricErasure(),
        Ising(),
        Trapdoor(),
        GilbertElliott(0.1, 0.1),
        THREE_STATES,
    ],
    ids=lambda channel: type(channel).__name__,
)
def test_each_channel_has_its_simulators_law(cuda, channel):
    x, y = drawn(cuda, PLAIN, channel, 1000)
    expected = channel(x, seeded())
    assert (y.shape, y.dtype) == (expected.shape, expected.dtype)
    (ours, spread), (theirs, other) = moments(x, y), moments(x, expected)
    assert ((ours - theirs).abs() <= 5 * (spread + other).clamp(min=0).sqrt() + 1e-9).all()


def test_other_channels_are_left_to_the_tensor_path(cuda):
    class Louder(AWGN):
        def transmit(self, x, generator):
            return 2 * super().transmit(x, generator)

    for channel in Louder(), Rayleigh(doppler=0.01), ISI(40), lambda x: x:
        assert choice.sampler(CODE, channel, True, seeded(0, cuda.device)) is None


@pytest.mark.parametrize("coset", [False, True])
def test_a_simulation_gives_the_closed_form(cuda, coset):
    channel, code = AWGN(16), npl.PolarCode(32, [31])
    decoder = npl.Decoder(code, npl.models.analytic(channel)).to(cuda.device)
    row = npl.simulate(decoder, channel, max_frames=3000, min_frame_errors=3000, coset=coset)
    assert row.backend == "cuda" and row.bit_errors == row.frame_errors
    assert agrees(row, 10**9 * stats.norm.sf(2**0.5), 10**9)
