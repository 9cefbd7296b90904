import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import MODELS, bits, seeded

import neuralpolar as npl

pytestmark = pytest.mark.parametrize("backend", ["auto", "torch"])


@pytest.mark.parametrize("info_set", [[3, 5, 6, 7], [0, 2, 3, 4], [1, 2, 3, 4, 5, 6, 7], [1, 4]])
@pytest.mark.parametrize("name", oracles.LAWS)
def test_a_full_list_is_maximum_likelihood(name, info_set, backend):
    channel = oracles.LAWS[name][0]
    code = npl.PolarCode(8, info_set, frozen_seed=5)
    y = channel(code.encode(bits(40, code.k)), generator=seeded())
    decoder = npl.Decoder(code, npl.models.analytic(channel), 2**code.k, backend)
    codebook = code.encode(oracles.all_words(code.k))
    for word, output in zip(code.encode(decoder(y)), y, strict=True):
        best = oracles.likelihoods(name, codebook, output).max()
        assert oracles.likelihoods(name, word[None], output)[0] == pytest.approx(
            best, rel=1e-4, abs=0
        )


@pytest.mark.parametrize("name", ["nsc", "neural_trellis"])
@pytest.mark.parametrize("crc", [None, "0b111/2"])
def test_a_full_list_finds_a_learned_models_likeliest_codeword(name, crc, backend):
    model, code = MODELS[name](), npl.PolarCode(16, [1, 6, 7, 10, 12], crc=crc, frozen_seed=2)
    y = 3 * torch.randn(10, 16, generator=seeded())
    messages = oracles.all_words(code.k)
    codebook = code.encode(messages)
    signs = 2 * (codebook @ torch.tensor(oracles.generator_matrix(16, "bit_reversed")) % 2) - 1
    for output, found in zip(y, npl.Decoder(code, model, 32, backend)(y), strict=True):
        logits = npl.posteriors(model, codebook, output.expand(len(codebook), -1))
        scores = torch.nn.functional.logsigmoid(logits * signs).sum(1)
        assert scores[messages.tolist().index(found.tolist())] > scores.max() - 1e-4


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([2, 8, 16, 32]),
    share=st.sampled_from([0.2, 0.5, 0.9]),
    list_size=st.sampled_from([1, 2, 3, 8]),
)
def test_min_sum_equals_the_textbook_list_decoder(seed, n, share, list_size, backend):
    """Shortcuts keep the best words of a node, so they can only find an equal or better one."""
    random = np.random.default_rng(seed)
    is_free = random.random(n) < share
    code = npl.PolarCode(n, np.flatnonzero(is_free), "natural")
    values, logits = random.integers(2, size=n - code.k), random.normal(0, 3, n)
    frozen = dict(zip(np.flatnonzero(~is_free), values, strict=True))
    expected = oracles.textbook_list_decoder(logits, frozen, list_size, exact=False)[0]
    found = npl.Decoder(code, npl.models.LLR("minsum"), list_size, backend)(logits, values)
    assert found.tolist() == expected[is_free].tolist()


@given(seed=st.integers(0, 10**6), n=st.sampled_from([2, 8, 32]))
def test_exact_sc_equals_the_textbook_decoder(seed, n, backend):
    random = np.random.default_rng(seed)
    is_free = random.random(n) < 0.6
    code = npl.PolarCode(n, np.flatnonzero(is_free), "natural")
    values, logits = random.integers(2, size=n - code.k), random.normal(0, 6, n)
    frozen = dict(zip(np.flatnonzero(~is_free), values, strict=True))
    (expected,) = oracles.textbook_list_decoder(logits, frozen, 1, exact=True)
    found = npl.Decoder(code, npl.models.LLR(), backend=backend)(logits, values)
    assert found.tolist() == expected[is_free].tolist()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("list_size", [1, 4])
def test_edge_sizes_and_batch_shapes(name, list_size, backend):
    model = MODELS[name]()
    for n, k in (2, 0), (2, 1), (2, 2), (16, 0), (16, 16), (1, 1):
        decoder = npl.Decoder(npl.PolarCode(n, range(n - k, n)), model, list_size, backend)
        for batch in (), (0,), (2, 3), (2, 0):
            assert decoder(bits(*batch, n)).shape == (*batch, k)
            assert npl.posteriors(model, bits(*batch, n), bits(*batch, n)).shape == (*batch, n)


@pytest.mark.parametrize("list_size", [1, 2])
@pytest.mark.parametrize(
    "channel", [npl.channels.AWGN(ebn0_db=40, rate=0.5), npl.channels.ISI(1, noise_var=1e-4)]
)
def test_long_blocks_at_40_db_do_not_underflow(channel, list_size, backend):
    n, model = 32768, npl.models.analytic(channel)
    # The least reliable bits are free, since their logits pass the most check nodes.
    code = npl.PolarCode(n, [*range(300), *range(n - 300, n)], frozen_seed=1)
    message = bits(2, code.k)
    x = code.encode(message)
    y = channel(x, generator=seeded())
    assert (npl.Decoder(code, model, list_size, backend)(y) == message).all()
    assert npl.posteriors(model, x, y).isfinite().all()


@pytest.mark.parametrize("list_size", [1, 4])
def test_faint_logits_keep_their_signs_at_depth(list_size, backend):
    code = npl.PolarCode(32768, range(0, 32768, 257))
    message = bits(1, code.k)
    logits = (2.0 * code.encode(message) - 1) * 0.5
    decoded = npl.Decoder(code, npl.models.LLR(), list_size, backend)(logits)
    assert (decoded == message).all()


@pytest.mark.parametrize("check_node", ["exact", "minsum"])
@pytest.mark.parametrize("list_size", [1, 4])
def test_zero_and_infinite_logits(check_node, list_size, backend):
    model = npl.models.LLR(check_node)
    code = npl.PolarCode(64, np.argsort(oracles.erasure_probabilities(64, 0.3))[:24], frozen_seed=3)
    decoder, message = npl.Decoder(code, model, list_size, backend), bits(200, 24)
    x = code.encode(message)
    logits = torch.where(x == 1, torch.inf, -torch.inf)
    assert (decoder(logits) == message).all()

    logits[torch.rand(x.shape, generator=seeded()) < 0.3] = 0
    solvable = (npl.posteriors(model, x, logits)[:, code.info_set] != 0).all(1)
    assert solvable.sum() > 150
    assert (decoder(logits) == message)[solvable].all()

    for hopeless in torch.zeros(x.shape), torch.where(bits(200, 64) == 1, torch.inf, -torch.inf):
        assert not npl.posteriors(model, x, hopeless).isnan().any()
        assert set(decoder(hopeless).unique().tolist()) <= {0, 1}


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (torch.zeros(3, 7), r"y has shape \[3, 7\]"),
        (torch.full((8,), torch.nan), "NaN"),
        (torch.full((8,), -1.0), "y holds -1"),
        (torch.zeros(8, dtype=torch.complex64), "complex"),
    ],
)
def test_bad_outputs_name_their_cause(y, cause, backend):
    for name in "exact", "trellis":
        with pytest.raises(npl.InputError, match=cause):
            npl.Decoder(npl.PolarCode(8, [7]), MODELS[name](), backend=backend)(y)
