"""What is particular to the CPU's kernels. `tests/backends` holds all back ends to one standard."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import MODELS, bits, random_model, seeded

import neuralpolar as npl
from neuralpolar.backends.kernels.walks.sharing import Tables
from neuralpolar.channels.sources import Simulation
from neuralpolar.decoding.decoder import executable_for
from neuralpolar.equalisers.scaling import Scaled
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.modes import in_mode
from neuralpolar.training.closed_form import baseline_for
from neuralpolar.training.link import as_link


def cost(model, code, message, frozen, y):
    """-log P(u | y) under the model, by the double-precision sweep."""
    x = code.encode(message, frozen)
    u = npl.PolarCode(code.n, range(code.n), code.order).split(x)[0]
    return model.cost(npl.posteriors(model, x, y.double(), code.order) * (1 - 2 * u)).sum(-1)


@pytest.mark.parametrize("name", MODELS)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([2, 4, 16, 32, 64]),
    list_size=st.sampled_from([1, 1, 2, 3, 8, 16, 20, 40]),
    frames=st.sampled_from([1, 5, 16, 37]),
)
def test_both_paths_decide_alike(name, seed, n, list_size, frames):
    random = np.random.default_rng(seed)
    model = random_model(name, random)
    info_set = np.flatnonzero(random.random(n) < random.random() * np.linspace(0.5, 2, n))
    order = "bit_reversed" if model.has_memory else random.choice(["natural", "bit_reversed"])
    crc = 0b1011 if len(info_set) > 3 and random.random() < 0.5 else None
    code = npl.PolarCode(n, info_set, str(order), crc, seed)
    frozen = [None, bits(n - code.k), bits(frames, n - code.k)][random.integers(3)]
    channel = getattr(model, "channel", npl.channels.AWGN(0.7))
    y = channel(code.encode(bits(frames, code.k, seed=seed), frozen), generator=seeded(seed))

    decoder = npl.Decoder(code, model, list_size)
    compiled, tensor = decoder(y, frozen), npl.Decoder(code, model, list_size, "torch")(y, frozen)
    # A frame may differ only by a near-tie: between the two results, or at a bit of one of them.
    for frame in (compiled != tensor).any(1).nonzero()[:, 0]:
        own = frozen[frame] if frozen is not None and frozen.ndim == 2 else frozen
        costs = [cost(model, code, found[frame], own, y[frame]) for found in (compiled, tensor)]
        logits = npl.posteriors(model, code.encode(tensor[frame], own), y[frame], code.order)
        assert abs(costs[0] - costs[1]) < 1e-4 or logits[list(code.info_set)].abs().min() < 1e-4


@pytest.mark.parametrize("list_size", [1, 4])
def test_threads_and_chunks_change_nothing(list_size):
    code = npl.PolarCode(256, range(100, 256), crc="crc11")
    decoder = npl.Decoder(code, npl.models.LLR("minsum"), list_size)
    y, frozen = torch.randn(20_011, 256, generator=seeded()), bits(20_011, 256 - code.k)
    pieces = torch.cat([decoder(*pair) for pair in zip(y.split(99), frozen.split(99), strict=True)])
    threads = torch.get_num_threads()
    try:
        for count in 1, 3:
            torch.set_num_threads(count)
            assert decoder(y, frozen).equal(pieces)
    finally:
        torch.set_num_threads(threads)
    y[-1, 5] = torch.nan
    with pytest.raises(npl.InputError, match="y holds NaN"):
        decoder(y)


@pytest.mark.parametrize("check_node", ["exact", "minsum"])
def test_shortcuts_cost_no_errors(check_node):
    class BitByBit(npl.models.LLR):
        def shortcuts(self, list_size):
            return frozenset()

    channel = npl.channels.AWGN(ebn0_db=2.5, rate=0.75)  # a high rate has large parity nodes
    code = npl.design_code(npl.models.analytic(channel), channel, 512, 384, crc="crc11")
    fast, plain = (
        count_errors(
            npl.Decoder(code, kind(check_node, channel), 8),
            Simulation(channel),
            seeded(),
            10_000,
            10**6,
        ).frame_errors
        for kind in (npl.models.LLR, BitByBit)
    )
    assert plain > 300
    assert fast < 1.02 * plain  # the frames are the same, so little sampling error remains


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_adaptive_list_decodes_like_the_full_one(backend):
    channel = npl.channels.AWGN(ebn0_db=2, rate=0.5)
    model = npl.models.analytic(channel)
    code = npl.design_code(model, channel, 128, 48, crc="crc24c")
    message, frozen = bits(500, 48), bits(500, 80, seed=1)
    y = channel(code.encode(message, frozen), generator=seeded())
    single, full, adaptive = (
        (npl.Decoder(code, model, size, backend, adaptive=grows)(y, frozen) == message).all(1)
        for size, grows in [(1, False), (12, False), (12, True)]
    )
    assert full.sum() > single.sum() + 50
    assert adaptive[full | single].all()
    with pytest.raises(npl.InputError, match="needs a code with a CRC"):
        npl.Decoder(npl.PolarCode(4, [3]), model, 2, adaptive=True)


@pytest.mark.parametrize("name", MODELS)
def test_list_256_at_length_1024(name):
    channel, model = npl.channels.Ising(), MODELS[name]()
    code = npl.design_code(npl.models.analytic(channel), channel, 1024, 8, frames=200)
    messages = torch.tensor(np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1))
    y = channel(code.encode(messages[77]), generator=seeded())
    decoder = npl.Decoder(code, model, 256)
    best = cost(model, code, messages, None, y.expand(256, -1)).min()
    for found in decoder(y), npl.Decoder(code, model, 256, "torch")(y):
        assert cost(model, code, found, None, y) < best + 0.01


def test_a_subclass_with_its_own_arithmetic_is_not_replaced_by_a_kernel():
    class Contrary(npl.models.LLR):
        def soft_decision(self, embedding):
            return -embedding

    assert npl.Decoder(npl.PolarCode(2, [1]), Contrary())([5.0, 5.0]).tolist() == [0]


def test_a_used_decoder_follows_its_weights_and_can_be_copied():
    model, y = random_model("nsc", np.random.default_rng(0)), torch.randn(20, 8, generator=seeded())
    decoder = npl.Decoder(npl.PolarCode(8, [7]), model)
    before = decoder(y)
    for twin in copy.deepcopy(decoder), pickle.loads(pickle.dumps(decoder)):
        assert twin(y).equal(before)
    for weights in model.decision.layers[-1].parameters():
        weights.data.neg_()
    assert decoder(y).equal(1 - before)


@pytest.mark.parametrize("list_size", [24, 48, 100])
@pytest.mark.parametrize("kind", ["sparse", "pac", "shaped", "trellis"])
def test_lists_of_several_blocks_decide_alike(kind, list_size):
    channel = npl.channels.ISI(2, 3) if kind in ("shaped", "trellis") else npl.channels.AWGN(2)
    free, process = range(21, 64, 2), npl.InputProcess.markov(0.3) if kind == "shaped" else None
    options = {"sparse": {"wrapping": npl.Splitting(8)}, "pac": {"convolution": 0o133}}
    code = npl.PolarCode(64, free, crc="crc6", frozen_seed=1, **options.get(kind, {}))
    code = npl.ShapedCode(64, free, process, crc="crc6") if process else code
    y, model = (
        channel(code.encode(bits(40, code.k)), seeded()),
        npl.models.analytic(channel, process),
    )
    ours, theirs = (npl.Decoder(code, model, list_size, own)(y) for own in ("auto", "torch"))
    assert ours.equal(theirs)
    assert (ours != npl.Decoder(code, model, 16)(y)).any()  # so the later blocks matter


@pytest.mark.parametrize("channel", [npl.channels.QAM(16, 0.05), npl.channels.PAM(8, 0.01)])
def test_the_compiled_equaliser_gives_the_same_logits(channel):
    model = baseline_for(npl.models.NSC(layout=channel.layout), as_link(channel), 0)
    y = channel(bits(7, 300), seeded())
    y[1, 9], y[2, 50] = 1e20, torch.nan
    expected = model.fitted_receiver(y), model.logits(y)
    with in_mode(model_kernels=True):
        found = model.fitted_receiver(y), model.logits(y)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_the_compiled_scaling_rounds_as_the_tensor_path_does(dtype):
    y = (1e4 + 0.1 * torch.randn(300, 512, 3, dtype=dtype, generator=seeded()))[..., 1:]
    (scaling := Scaled(npl.Layout(1, (2,), dtype.is_complex))).calibrate(y)
    y[1, 9], y[2, 50], y[3, 0] = 1e20, torch.nan, -torch.inf
    with in_mode(model_kernels=True):
        found = scaling.scaled(y, torch.float32)
    expected = scaling.scaled(y, torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(("list_size", "frames"), [(4, 37), (6, 5), (16, 9), (40, 6), (256, 3)])
@pytest.mark.parametrize("kind", ["plain", "pac", "shaped", "nsc"])
def test_paths_that_share_their_embeddings_decide_alike(kind, list_size, frames):
    channel, free = npl.channels.ISI(2 if kind == "shaped" else 3, 4), range(37, 128, 2)
    process = npl.InputProcess.markov(0.3) if kind == "shaped" else None
    code = npl.PolarCode(128, free, crc="crc6", convolution=0o133 if kind == "pac" else None)
    if process:
        code = npl.ShapedCode(128, free, process, crc="crc6")
    model = npl.models.analytic(channel, process)
    model = random_model("nsc", np.random.default_rng(1)) if kind == "nsc" else model
    y = channel(code.encode(bits(frames, code.k)), seeded())
    decoder = npl.Decoder(code, model, list_size)
    assert isinstance(executable_for(decoder).batch.buffers()[-1], Tables)
    assert decoder(y).equal(npl.Decoder(code, model, list_size, "torch")(y))
    y[-1, 77] = torch.nan
    with pytest.raises(npl.InputError, match="NaN"):
        decoder(y)


@pytest.mark.parametrize("matching", ["shorten", "puncture"])
@pytest.mark.parametrize("paths", [1, 4])
def test_networks_take_the_kernels_at_any_length(matching, paths):
    model = random_model("nsc", np.random.default_rng(2))
    code = npl.design_code(model, npl.channels.AWGN(), 41, 15, matching=matching, frames=20)
    y = torch.randn(20, 41, generator=seeded())
    ours, theirs = (npl.Decoder(code, model, paths, name)(y) for name in ("numba", "torch"))
    assert (ours == theirs).all(1).sum() >= 19
