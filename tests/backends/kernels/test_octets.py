"""8-bit min-sum."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import bits, seeded

import neuralpolar as npl


def plain_sc(steps, is_free):
    """Bit by bit on integers that count log P(1) / P(0). It returns u and x."""
    if len(is_free) == 1:
        return (u := (steps > 0) * is_free), u
    (left, right), (first, second) = np.split(steps, 2, 1), np.split(is_free, 2)
    u, x = plain_sc(-np.sign(left * right) * np.minimum(abs(left), abs(right)), first)
    v, z = plain_sc((right + (1 - 2 * x) * left).clip(-127, 127), second)
    return np.hstack([u, v]), np.hstack([x ^ z, z])


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("gain", [0.3, 2, 12])
def test_it_is_sc_on_saturating_integers(backend, gain):
    """Free bits lie apart here, since a larger free or parity node settles ties in its own way."""
    is_free = np.isin(np.arange(64), [7, 15, 23, 27, 31, 39, 47, 51, 55, 63]).astype(int)
    code = npl.PolarCode(64, np.flatnonzero(is_free), "natural")
    y = gain * (2 * code.encode(bits(500, 10)) - 1 + 2 * torch.randn(500, 64, generator=seeded()))
    y[0, :3] = torch.tensor([torch.inf, -torch.inf, 1e30])
    expected = plain_sc(np.rint(8 * y.numpy()).clip(-127, 127).astype(int), is_free)[0]
    found = npl.Decoder(code, npl.models.LLR("minsum8"), 1, backend)(y)
    assert (found.numpy() == expected[:, is_free == 1]).all()


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([4, 16, 27, 64, 256]),
    frames=st.sampled_from([1, 5, 64, 83, 200]),
    kind=st.sampled_from(["plain", "crc", "systematic", "pac", "sparse"]),
)
def test_both_paths_decide_alike(seed, n, frames, kind):
    random, channel = np.random.default_rng(seed), npl.channels.AWGN(0.5 ** (seed % 4))
    options = {
        "crc": {"crc": "crc6"},
        "systematic": {"crc": "crc6", "systematic": True},
        "pac": {"convolution": 0o133},
        "sparse": {"wrapping": npl.Splitting(4)},
    }.get(kind, {})
    if n == 27:
        code = npl.design_code(npl.models.analytic(channel), channel, 27, 12, frames=100)
    else:
        free = np.flatnonzero(random.random(n) < random.random() * np.linspace(0.5, 2, n))
        options = options if len(free) > 6 else {}
        code = npl.PolarCode(n, free, frozen_seed=[None, seed][seed % 2], **options)
    frozen = [None, bits(code.n - code.k), bits(frames, code.n - code.k)][random.integers(3)]
    y = channel(code.encode(bits(frames, code.k, seed=seed), frozen), seeded(seed))
    model = npl.models.memoryless(channel, "minsum8")
    ours, theirs = (
        npl.Decoder(code, model, 1, own).checked(y, frozen) for own in ("auto", "torch")
    )
    assert ours.message.equal(theirs.message) and ours.passed.equal(theirs.passed)


@pytest.mark.parametrize("place", [(0, 0), (69, 31), (33, 17)])
def test_nan_is_refused(place):
    y = torch.randn(70, 32)
    y[place] = torch.nan
    with pytest.raises(npl.InputError, match="y holds NaN"):
        npl.Decoder(npl.PolarCode(32, [31]), npl.models.LLR("minsum8"))(y)


@pytest.mark.parametrize("list_size", [1, 4])
def test_it_loses_under_a_tenth_of_a_decibel(list_size):
    def fer(rule, ebn0_db):
        channel = npl.channels.AWGN(ebn0_db=ebn0_db, rate=0.5)
        effort = {"max_frames": 30_000, "min_frame_errors": 30_000, "list_size": list_size}
        return npl.compare(channel, "sc", 256, 128, check_node=rule, method="gaussian", **effort)[
            0
        ].fer

    assert fer("minsum", 2.1) < fer("minsum8", 2) < fer("minsum", 1.9)


@pytest.mark.parametrize("rule", ["minsum8", "minsum", "exact"])
@pytest.mark.parametrize(("paths", "frames"), [(1, 1), (1, 70), (4, 5)])
def test_int8_counts_eighths_for_8_bits_and_whole_logits_otherwise(rule, paths, frames):
    code = npl.PolarCode(128, range(65, 128, 2), frozen_seed=1)
    y = torch.randint(-128, 128, (frames, 128), generator=seeded(), dtype=torch.int8)
    for sign in 0, 1:
        decoder = npl.Decoder(code, npl.models.LLR(rule, positive_means=sign), paths)
        expected = decoder(y / (8 if rule == "minsum8" else 1))
        for values in y, y.numpy(), y.T.contiguous().T:
            assert decoder(values).equal(expected) and decoder.checked(values).message.equal(
                expected
            )
