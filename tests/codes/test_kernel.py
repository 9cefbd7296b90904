"""Kernels, against enumeration and closed forms."""

import itertools
import math
from functools import reduce

import numpy as np
import pytest

import neuralpolar as npl


def power(matrix, times):
    return reduce(np.kron, [np.array(matrix)] * times)


def test_exponents():
    assert npl.Kernel().exponent == 0.5
    kernel = npl.Kernel([[1, 0, 0], [1, 0, 1], [1, 1, 1]])
    assert (kernel.partial_distances, kernel.exponent) == ([1, 1, 3], pytest.approx(1 / 3))
    assert npl.Kernel(power([[1, 0], [1, 1]], 4)).exponent == pytest.approx(0.5)
    reed_solomon = [[pow(x, 4 - i, 5) for x in range(5)] for i in range(5)]
    assert npl.Kernel(reed_solomon, 5).partial_distances == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("size", [2, 6, 64])
def test_the_kernel_of_theorem_1(size):
    kernel = npl.Kernel.sparse(size)
    assert kernel.partial_distances == [1] * (size // 2) + [2] * (size // 2)
    assert kernel.exponent == pytest.approx(math.log(2, size) / 2)


def test_the_kernel_scheme_is_that_kernels_power_with_the_indices_reordered():
    code = npl.PolarCode(16, range(16), wrapping=npl.Splitting(4, "kernel"))
    order = np.arange(16).reshape(2, 2, 2, 2).transpose(2, 0, 3, 1).ravel()
    ours, theirs = code.generator_matrix().toarray()[order], power(npl.Kernel.sparse(4).matrix, 2)
    assert sorted(ours.T.tolist()) == sorted(theirs.T.tolist())


@pytest.mark.parametrize(("q", "size"), [(2, 3), (3, 2)])
def test_every_small_matrix_is_judged_as_the_definition_says(q, size):
    words = np.array(list(itertools.product(range(q), repeat=size)))
    u = np.random.default_rng(0).integers(q, size=(3, size**3))
    for matrix in map(np.array, itertools.product(words, repeat=size)):
        orders = map(list, itertools.permutations(range(size)))
        if len(np.unique(words @ matrix % q, axis=0)) < len(words):
            with pytest.raises(npl.InputError, match="no inverse"):
                npl.Kernel(matrix, q)
        elif any(not np.tril(matrix[:, order], -1).any() for order in orders):
            with pytest.raises(npl.InputError, match="does not polarise"):
                npl.Kernel(matrix, q)
        else:
            kernel = npl.Kernel(matrix, q)
            assert (kernel.transform(u) == u @ power(matrix, 3) % q).all()
            assert (kernel.transform(kernel.transform(u), inverse=True) == u).all()
            assert kernel.partial_distances == [
                np.count_nonzero((row + words[:, i + 1 :] @ matrix[i + 1 :]) % q, axis=1).min()
                for i, row in enumerate(matrix)
            ]


def test_bad_kernels_are_named():
    for arguments, message in [
        (([[1, 0], [1, 1]], 4), "q=4 is not a prime"),
        (([[1, 0], [2, 1]],), "entry=2 is out of range"),
        (([[1, 0, 0], [1, 1]],), "is square"),
        (([1, 1],), "not a list of rows"),
    ]:
        with pytest.raises(npl.InputError, match=message):
            npl.Kernel(*arguments)
