"""The kernels that give one frame all the lanes, and a small call's shortcut to them."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MODELS, bits, random_model, seeded

import neuralpolar as npl
from neuralpolar.decoding.decoder import executable_for


def random_code(n, random, most_checks=99, **options):
    """A bit behind many check nodes of a trellis has a logit that only rounding decides."""
    free = np.flatnonzero(random.random(n) < np.linspace(0.05, 1.3, n))
    free = [i for i in free.tolist() if (n - 1 - i).bit_count() <= most_checks]
    return npl.PolarCode(n, free, crc="crc6", **options)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), n=st.sampled_from([64, 128, 512]), frames=st.integers(1, 3))
def test_a_frame_alone_is_decided_as_in_a_batch(name, seed, n, frames):
    random = np.random.default_rng(seed)
    model = random_model(name, random)
    order = "natural" if seed % 3 == 0 and not model.has_memory else "bit_reversed"
    code = random_code(
        n, random, 2 if "trellis" in name else 99, order=order, systematic=seed % 5 == 0
    )
    frozen = [None, bits(8, n - code.k, seed=seed)][seed % 2]
    y = npl.channels.AWGN(0.2)(code.encode(bits(8, code.k, seed=seed), frozen), seeded(seed))
    decoder = npl.Decoder(code, model)
    batch = decoder.checked(y, frozen)
    alone = decoder.checked(y[:frames], None if frozen is None else frozen[:frames])
    assert alone.message.equal(batch.message[:frames]) and alone.passed.equal(batch.passed[:frames])


@pytest.mark.parametrize("states", [16, 32])
@pytest.mark.parametrize(("paths", "options"), [(1, {}), (1, {"convolution": 0o133}), (2, {})])
def test_large_trellises_decide_as_the_tensor_path(states, paths, options):
    channel = npl.channels.ISI(states.bit_length() - 1, 0.6)
    code = random_code(32, np.random.default_rng(states), frozen_seed=2, **options)
    y, model = channel(code.encode(bits(20, code.k)), seeded()), npl.models.analytic(channel)
    ours, theirs = (npl.Decoder(code, model, paths, name).checked(y) for name in ("numba", "torch"))
    assert ours.message.equal(theirs.message) and ours.passed.equal(theirs.passed)
    assert ours.passed.any()


def test_later_calls_still_see_every_change_and_every_fault():
    code = random_code(64, np.random.default_rng(0), order="natural")
    decoder, message = npl.Decoder(code, npl.models.LLR("minsum")), bits(code.k).to(torch.int8)
    y = 4.0 * code.encode(message) - 2
    kernels = executable_for(decoder)
    assert kernels.single is not kernels.batch
    for again in (
        decoder,
        decoder,
        decoder,
        copy.deepcopy(decoder),
        pickle.loads(pickle.dumps(decoder)),
    ):
        assert again(y).equal(message) and again(y.numpy()[None]).equal(message[None])
    with pytest.raises(npl.InputError, match="NaN"):
        decoder(y * torch.nan)
    with pytest.raises(npl.InputError, match="shape"):
        decoder(y[1:])
    decoder.model.positive_means = 0
    assert decoder(-y).equal(message)
    decoder.code = npl.PolarCode(64, [63])
    assert decoder(-y.abs()).tolist() == [1]
