import warnings

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels.layout import Layout
from neuralpolar.links.capture import Capture


def test_parts_are_consecutive_and_blocks_stay_aligned():
    x = bits(1000, 3)
    parts = Capture(x, np.arange(1000), delay=0).parts
    for part, low, high in (
        (parts.training, 0, 599),
        (parts.design, 600, 799),
        (parts.test, 800, 999),
    ):
        samples = part.draw(3000, 8, seeded())
        assert (samples.y.min(), samples.y.max()) == (low, high)
        assert (samples.x == x[samples.y.long()].flatten(1)[:, :8]).all()


def test_test_frames_never_share_a_symbol():
    test = Capture(bits(1000, 3), np.arange(1000), delay=0).parts.test
    times = test.measured(lambda batch: batch.y.T, 10**6, 16, 7, seeded()).T
    assert times.shape == (200 // 6, 6)
    assert len(times.unique()) == times.numel()


def test_the_layout_follows_the_arrays():
    capture = Capture(bits(100, 4), np.ones((100, 2), complex), delay=0)
    assert capture.parts.test.layout(seeded()) == Layout(4, (2,), True)


def test_biased_and_periodic_bits_draw_a_warning_and_fair_bits_none():
    y = np.zeros(20_000)
    with pytest.warns(UserWarning, match="biased"):
        Capture(torch.rand(20_000, generator=seeded()) < 0.6, y, delay=0)
    with pytest.warns(UserWarning, match="periodic.* 2047 symbol"):
        Capture(bits(2047).repeat(10)[:20_000], y, delay=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(10):
            Capture(bits(20_000, seed=seed), y, delay=0)


@pytest.mark.filterwarnings("ignore:x is")
def test_a_dead_recorder_behind_patterned_bits_is_refused():
    with pytest.raises(npl.InputError, match="no model was written"):
        npl.train(Capture(bits(2047).repeat(4), np.zeros(8188), delay=0), "neural_trellis", steps=1)


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        (np.zeros(5), np.zeros(4), "one row a symbol"),
        (np.zeros(3), np.array([0, np.nan, 0]), "NaN or infinite at row 1"),
        (np.full(3, -1), np.zeros(3), "bits must be 0 or 1"),
        (np.zeros((3, 2, 2)), np.zeros(3), "x has shape"),
    ],
)
def test_bad_arrays_name_their_cause(x, y, cause):
    with pytest.raises(npl.InputError, match=cause):
        Capture(x, y)


@pytest.mark.parametrize(("p", "seed"), [(0.01, 1), (0.05, 7), (0.11, 2), (0.11, 4)])
def test_errors_at_the_ends_of_recorded_bits_are_no_lost_signal(p, seed):
    rng, count = np.random.default_rng(seed), 20_000 + 137 * seed
    x = rng.integers(2, size=count)
    assert Capture(x, x ^ (rng.random(count) < p)).reading["left_out"] == 0
