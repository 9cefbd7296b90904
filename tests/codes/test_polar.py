import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.codes.transform import transposed


@st.composite
def codes(draw):
    n = 2 ** draw(st.integers(0, 6))
    info_set = draw(st.sets(st.integers(0, n - 1)))
    return npl.PolarCode(
        n,
        info_set,
        draw(st.sampled_from(["natural", "bit_reversed"])),
        draw(st.sampled_from([None, 0b1011])) if len(info_set) >= 3 else None,
        draw(st.none() | st.integers(0, 2**64 - 1)),
    )


@given(codes())
def test_codewords_are_u_times_the_generator_matrix(code):
    message = bits(5, code.k)
    u = code.encode(message).numpy() @ oracles.generator_matrix(code.n, code.order) % 2
    for sent, row in zip(message.tolist(), u, strict=True):
        check = oracles.crc_by_long_division(sent, 0b1011) if code.crc else []
        assert row[list(code.info_set)].tolist() == sent + check
    frozen = np.delete(u, code.info_set, axis=1)
    assert (frozen == frozen[0]).all()
    assert code.frozen_seed is not None or not frozen.any()


@given(codes())
def test_every_word_is_a_codeword_of_some_coset(code):
    x = bits(2, 3, code.n)
    assert code.encode(*code.split(x)).tolist() == x.tolist()


def test_pseudo_random_frozen_values_are_balanced_and_follow_the_seed():
    words = [npl.PolarCode(4096, [], frozen_seed=seed).encode([]) for seed in (1, 1, 2)]
    assert words[0].equal(words[1])
    assert abs((words[0] != words[2]).float().mean() - 0.5) < 0.04


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32, ">f8"])
def test_arrays_of_any_type_and_stride_encode_alike(dtype):
    code, message = npl.PolarCode(8, [3, 5, 6, 7]), bits(6, 4)
    backwards = message.numpy().astype(dtype)[::-1]
    assert code.encode(backwards).long().equal(code.encode(message).flip(0))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: npl.PolarCode(1000, []), "use 512 or 1024"),
        (lambda: npl.PolarCode(4, [4]), "out of range"),
        (lambda: npl.PolarCode(4, [0, 0, 1, 1]), "not a mask"),
        (lambda: npl.PolarCode(4, [1], order="reversed"), "order="),
        (lambda: npl.PolarCode(4, [1], crc="crc6"), "too few for a CRC"),
        (lambda: npl.PolarCode(4, [1, 3]).encode([1, 0, 1]), r"expected \[..., 2\]"),
        (lambda: npl.PolarCode(4, [1, 3]).encode([1, -1]), "holds -1"),
        (lambda: npl.PolarCode(4, [1, 3]).encode([1, 256]), "holds 256"),
        (lambda: npl.PolarCode(4, [1, 3]).encode([1, torch.nan]), "holds nan"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(npl.InputError, match=cause):
        call()


@pytest.mark.parametrize("dtype", [torch.int8, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(128, 64), (200, 77), (9000, 130), (130, 9000), (3, 500)])
def test_a_transpose_in_tiles_is_the_transpose(shape, dtype):
    matrix = torch.randint(-128, 128, (shape[0], shape[1] + 1), generator=seeded()).to(dtype)
    for own in matrix[:, 1:], matrix[:, 1:].contiguous(), matrix[:1, 1:].expand(shape):
        assert transposed(own).equal(own.T) and transposed(own).is_contiguous()
