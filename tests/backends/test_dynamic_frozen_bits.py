"""Constraints on any earlier bits, against enumeration, on each back end."""

from functools import reduce

import numpy as np
import oracles
import pytest
import torch
from support import FIXTURES, bits, seeded

import neuralpolar as npl
from neuralpolar.backends.interface import code_program
from neuralpolar.channels import AWGN


def subcode(n, k, seed):
    """The information bits come early, so that most constraints are open at once."""
    random = np.random.default_rng(seed)
    free = sorted([*random.choice(n // 2, k - 2, replace=False), n - 2, n - 1])
    frozen = [i for i in range(n) if i not in free and random.random() < 0.9]
    return free, {i: np.flatnonzero(random.random(i) < 0.4).tolist() for i in frozen}


def enumerated(n, free, constraints):
    u = np.zeros((2 ** len(free), n), int)
    u[:, free] = oracles.all_words(len(free))
    for index in sorted(constraints):
        u[:, index] = u[:, constraints[index]].sum(1) % 2
    return u @ reduce(np.kron, [np.array([[1, 0], [1, 1]])] * (n.bit_length() - 1)) % 2


@pytest.mark.parametrize(("n", "words"), [(16, 1), (128, 4)])
@pytest.mark.parametrize("size", [1, 32])
def test_a_full_list_finds_the_likeliest_word_and_sc_follows_the_tensor_path(
    target, n, words, size
):
    free, constraints = subcode(n, 5, n)
    code, book = (
        npl.PolarCode(n, free, "natural", constraints=constraints),
        enumerated(n, free, constraints),
    )
    assert code_program(code).dependence.shape[1] == words
    assert (code.encode(oracles.all_words(5)).numpy() == book).all()
    y = 2 * code.encode(bits(40, 5)) - 1 + n**0.5 / 3 * torch.randn(40, n, generator=seeded())
    expected = npl.Decoder(code, npl.models.LLR(), size, "torch")(y)
    assert (
        npl.Decoder(code, npl.models.LLR(), size, target.name)(y.to(target.device))
        .cpu()
        .equal(expected)
    )
    likeliest = oracles.all_words(5)[(y.numpy() @ book.T).argmax(1)]
    assert size == 1 or (expected.numpy() == likeliest).all()


@pytest.mark.parametrize("coset", [False, True])
def test_simulated_words_keep_the_constraints(target, coset):
    free, constraints = subcode(128, 20, 1)
    code = npl.PolarCode(128, free, crc="crc6", frozen_seed=3, constraints=constraints)
    decoder = npl.Decoder(code, npl.models.analytic(channel := AWGN(0.01)), 2, target.name)
    assert not npl.simulate(decoder, channel, max_frames=40, coset=coset).frame_errors


def test_a_shortened_code_for_a_trellis_and_its_file():
    code, channel = npl.load_code(FIXTURES / "constraints-code-v6.json"), npl.channels.ISI(1, 0.01)
    constraints = {4: (2,), 6: (0, 2, 4), 9: (5, 6)}
    assert code == npl.PolarCode(
        12, [2, 5, 10, 13], frozen_seed=1, matching="shorten", constraints=constraints
    )
    x = code.encode(message := oracles.all_words(4))
    assert (
        npl.Decoder(code, npl.models.analytic(channel), 4)(channel(x, seeded())).numpy() == message
    ).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": {5: [6]}}, "only earlier bits"),
        ({"constraints": {5: [5]}}, "only earlier bits"),
        ({"constraints": {7: [3]}}, "in info_set"),
        ({"constraints": {8: [3]}}, "out of range"),
        ({"constraints": {5: [-1]}}, "out of range"),
        ({"constraints": {5: [3, 3]}}, "twice"),
        ({"constraints": {5: 3}}, "not a list"),
        ({"constraints": [(5, 3)]}, "no dictionary"),
        ({"constraints": {5: [3]}, "convolution": 3}, "leave one out"),
        ({"constraints": {5: [3]}, "systematic": True}, "leave one out"),
    ],
)
def test_bad_constraints(options, cause):
    with pytest.raises(npl.InputError, match=cause):
        npl.PolarCode(8, [3, 7], **options)
