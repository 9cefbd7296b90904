"""Multilevel codes against enumeration, and their encoder on each back end."""

import itertools
import json

import numpy as np
import oracles
import pytest
import torch
from support import FIXTURES, bits, seeded

import neuralpolar as npl
from neuralpolar.channels import PAM, QAM
from neuralpolar.design.constellation import bell_shaped
from neuralpolar.models import LLR, analytic
from neuralpolar.models.levels import Levels


def gray(depth):
    return Levels([place ^ place >> 1 for place in range(2**depth)])


def random_code(n, levels, k, shaping=0, seed=0, **form):
    usable = npl.MultilevelCode(n, [], levels, **form | {"crc": None}).usable
    shaping_set, others = usable[len(usable) - shaping :], usable[: len(usable) - shaping]
    free = np.random.default_rng(seed).choice(others, k, replace=False)
    return npl.MultilevelCode(n, free, levels, shaping_set=shaping_set, **form)


def points_of(channel, x):
    width = channel.layout.bits_per_symbol
    return channel.points[x.long().unflatten(-1, (-1, width)) @ 2 ** torch.arange(width).flip(0)]


def test_each_level_is_a_polar_code_on_a_bit_of_the_points_number():
    code, channel = npl.MultilevelCode(12, range(12), gray(3), frozen_seed=None), PAM(8)
    u = bits(20, 12)
    levels = npl.PolarCode(4, range(4)).encode(u.view(20, 3, 4))
    numbers = (levels * torch.tensor([[1], [2], [4]])).sum(1)
    assert torch.allclose(points_of(channel, code.encode(u)), (7 - 2 * numbers.double()) / 21**0.5)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    ("channel", "n", "form"),
    [
        (PAM(4, 0.5), 16, {}),
        (QAM(64, 0.4), 18, {"matching": "shorten", "convolution": "0o133"}),
        (QAM(256, 0.3), 24, {"matching": "puncture", "interleaver": 3}),
        (QAM(1024, 0.3), 30, {"matching": "shorten_spread", "convolution": "0o133"}),
    ],
)
def test_a_full_list_finds_the_nearest_word(channel, n, form, backend):
    code = random_code(n, gray(channel.depth), 5, **form)
    book = code.encode(messages := torch.tensor(oracles.all_words(5)))
    assert code.split(book)[0].equal(messages.char())
    y = channel(book[torch.arange(60) % 32], seeded())
    nearest = (y[:, None] - points_of(channel, book)).abs().square().sum(2).argmin(1)
    assert npl.Decoder(code, analytic(channel), 32, backend)(y).equal(messages[nearest].char())


@pytest.mark.parametrize("size", [1, 3, 8, 40])
def test_the_kernels_follow_the_tensor_path(size):
    channel = QAM(64, 0.03)
    code = random_code(120, bell_shaped(gray(3), 0.5), 50, 12, crc="crc6", matching="shorten")
    y = channel(code.encode(bits(37, code.k)), seeded())
    ours, theirs = (npl.Decoder(code, analytic(channel), size, name) for name in ("numba", "torch"))
    assert (ours(y) != theirs(y)).any(1).sum() <= 1


def test_the_encoder_finds_the_word_of_least_power():
    levels, channel = bell_shaped(gray(3), 0.5), PAM(8)
    code = random_code(24, levels, 14, 3, convolution="0o133")
    free = sorted(code.info_set + code.shaping_set)
    unshaped = npl.MultilevelCode(24, free, levels, convolution="0o133")
    for message in bits(10, 14):
        words = unshaped.encode([[*message, *last] for last in itertools.product([0, 1], repeat=3)])
        least = points_of(channel, words).square().sum(1).min()
        assert points_of(channel, code.encode(message)).square().sum() == pytest.approx(least)


@pytest.mark.parametrize(("depth", "paths"), [(2, 1), (2, 8), (3, 5), (4, 32)])
def test_ties_give_the_same_shaping_bits_on_each_back_end_and_in_any_batch(depth, paths):
    form = {"crc": "crc6", "matching": "shorten", "convolution": "0o133" if depth % 2 else None}
    code = random_code(
        60 * depth, bell_shaped(gray(depth), 0.5), 40, 45, shaping_paths=paths, **form
    )
    x = code.encode(messages := bits(150, code.k))
    assert x.equal(code.encode(messages, backend="torch")) and x[7].equal(code.encode(messages[7]))
    assert code.split(x)[0].equal(messages.char())
    decoded = npl.Decoder(code, analytic(channel := PAM(2**depth, 1e-4))).checked(channel(x))
    assert decoded.message.equal(messages.char()) and decoded.passed.all()


def test_soft_output_is_exact_with_a_full_list():
    code, channel = random_code(12, gray(3), 4), QAM(64, 0.6)
    book = code.encode(oracles.all_words(4))
    y = channel(book, seeded())
    weights = (-(y[:, None] - points_of(channel, book)).abs().square().sum(2) / 0.6).softmax(1)
    soft = npl.Decoder(code, analytic(channel), 16).soft(y)
    assert torch.allclose(soft.confidence.double(), weights.amax(1), atol=1e-4)
    assert torch.allclose(soft.logits.sigmoid().double(), weights @ book.double(), atol=1e-4)


def test_logits_alone_decode_it_too():
    code, channel = random_code(48, gray(3), 20), QAM(64, 1e-3)
    y = channel(code.encode(messages := bits(9, 20)), seeded())
    assert npl.Decoder(code, LLR())(channel.logits(y)).equal(messages.char())


def test_a_stored_code_sends_the_same_words(tmp_path):
    code = npl.load_code(FIXTURES / "multilevel-code-v6.json")
    words = np.load(FIXTURES / "multilevel-words-v6.npy")
    assert (code.encode(code.split(words)[0]).numpy() == words).all() and code.mean_power < 0.55
    npl.save_code(code, tmp_path / "code.json")
    assert npl.load_code(tmp_path / "code.json") == code


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"levels": {"labels": [0, 1, 1, 2]}}, "labels"),
        ({"levels": {"labels": [0, 1, 3, 2], "costs": [1]}}, "costs"),
        ({"levels": None}, "levels"),
        ({"shaping_set": [127]}, "unused"),
        ({"n": 95}, "within a symbol"),
        ({"systematic": True}, "systematic"),
    ],
)
def test_a_damaged_file_is_refused(change, cause, tmp_path):
    content = json.loads((FIXTURES / "multilevel-code-v6.json").read_text()) | change
    (tmp_path / "code.json").write_text(json.dumps(content))
    with pytest.raises(npl.InputError, match=cause):
        npl.load_code(tmp_path / "code.json")
