"""Probabilities far below the step of a single-precision uniform."""

import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import seeded

import neuralpolar as npl
from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import kernel
from neuralpolar.backends.kernels.standalone import noise
from neuralpolar.backends.kernels.vectors.memory import load, pointer, store
from neuralpolar.channels.inputs import sample_outcomes

P, ONES = 1e-12, torch.ones(1, 1, dtype=torch.int8)
EVENTS = {
    "flip": lambda: npl.channels.BSC(P)(ONES) == 0,
    "no flip": lambda: npl.channels.BSC(1 - P)(ONES) == 1,
    "erasure": lambda: npl.channels.AsymmetricErasure(0.5, P)(ONES) == 2,
    "deletion": lambda: npl.channels.Deletion(P)(ONES) == -1,
    "insertion": lambda: npl.channels.InsertionDeletion(P, 0, 0)(ONES)[:, 1] != -1,
    "burst": lambda: npl.channels.GilbertElliott(0.5, 0.5, P, P)(ONES) == 0,
    "input": lambda: (
        sample_outcomes(torch.tensor([1 - P, P], dtype=torch.float64).view(2, 1, 1), 1, 1, seeded())
        == 1
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_a_rare_event_takes_its_share_of_the_uniforms(name, monkeypatch):
    """Uniforms are set on a fine grid at both ends and the middle, as their type would round."""
    grid = (np.arange(-60, 60) + 0.5) * P / 20

    def happens(value):
        def rand(*shape, dtype, **_):
            steps = 2.0 ** (53 if dtype == torch.float64 else 24)
            return torch.zeros(*shape, dtype=dtype) + np.floor(value * steps) / steps

        monkeypatch.setattr(torch, "rand", rand)
        return bool(EVENTS[name]())

    assert sum(map(happens, np.r_[grid % 1, 0.5 + grid])) == 20


def test_the_kernels_noise_has_its_tails_beyond_seven_deviations():
    @kernel
    def first_of(a, b, out):
        store(
            pointer(out), noise._squared_radius(noise._uniform(load(pointer(a)), load(pointer(b))))
        )

    steps, out = 2 ** np.arange(LANES, dtype=np.int32) % 2**12, np.empty(LANES, np.float32)
    first_of(np.zeros(LANES, np.int32), steps, out)
    np.testing.assert_allclose(np.exp(-out.astype(float) / 2), (steps + 0.5) / 2**43, 1e-3)
    assert norm.sf(out.max() ** 0.5) < 1e-14


def test_the_tensor_paths_noise_is_drawn_in_double_precision():
    y = npl.channels.AWGN(1.0)(torch.zeros(1000), seeded())
    assert y.equal(torch.randn(1000, generator=seeded(), dtype=torch.float64).float() + 1)
