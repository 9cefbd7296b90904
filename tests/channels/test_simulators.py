import numpy as np
import oracles
import pytest
import torch
from scipy.stats import chisquare
from support import bits, seeded

import neuralpolar as npl
from neuralpolar import channels
from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Simulation

DISCRETE = [name for name, (channel, *_) in oracles.LAWS.items() if channel.alphabet_size]
EVERY = [*(channel for channel, *_ in oracles.LAWS.values()), channels.MANoise()]


@pytest.mark.parametrize("name", DISCRETE)
def test_whole_output_words_follow_the_law(name):
    channel, x, frames = oracles.LAWS[name][0], [1, 0, 0, 1, 0], 50_000
    y = channel(torch.tensor(x).expand(frames, -1), generator=seeded())
    words, counts = np.unique(y.numpy(), axis=0, return_counts=True)
    law = np.array([oracles.likelihoods(name, [x], word)[0] for word in words])
    assert law.min() > 0 and law.sum() > 0.999
    assert chisquare(counts, frames * law / law.sum()).pvalue > 1e-3


def test_isi_is_a_convolution_in_white_noise():
    x = bits(1, 50_000)
    y = channels.ISI(memory=3, noise_var=0.25)(x, generator=seeded())[0].numpy()
    noise = (y - np.convolve(1 - 2 * x[0], 0.9 ** np.arange(4))[: len(y)])[3:]
    assert noise.var() == pytest.approx(0.25, rel=0.03)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.005


def test_moving_average_noise_has_its_covariance():
    noise = channels.MANoise(0.9, 0.5)(torch.zeros(100_000, 3), generator=seeded()) - 1
    expected = 0.5 * np.array([[1.81, 0.9, 0], [0.9, 1.81, 0.9], [0, 0.9, 1.81]])
    assert np.cov(noise.T) == pytest.approx(expected, abs=0.015)


def test_ebn0_counts_the_rate():
    y = channels.AWGN(ebn0_db=10, rate=0.25)(torch.ones(100_000), generator=seeded())
    assert (y.mean().item(), y.var().item()) == pytest.approx((-1, 0.2), rel=0.02)


@pytest.mark.parametrize("channel", EVERY, ids=lambda channel: type(channel).__name__)
def test_any_batch_shape_and_only_the_generators_randomness(channel):
    for shape in (7,), (2, 3, 16), (0, 8):
        x = bits(*shape)
        first, second = (channel(x, generator=seeded(3)) for _ in range(2))
        assert first.shape == shape and first.equal(second)


def test_a_callable_may_return_arrays_of_complex_symbols():
    def qpsk(x):
        return (x[:, 0::2] + 1j * x[:, 1::2]).numpy()

    assert Simulation(qpsk).layout(seeded()) == Layout(2, (), True)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: channels.BSC(1.5), "p=1.5"),
        (lambda: channels.AWGN(0.5, ebn0_db=1), "only one"),
        (lambda: channels.AWGN(ebn0_db=1), "needs the code rate"),
        (lambda: channels.FiniteState([[[0.5, 0.4], [0, 1]]], [[1]]), r"emission\[0\]\[0\]"),
        (lambda: Simulation(lambda x: x * torch.nan).draw(2, 4, seeded()), "returned NaN"),
        (lambda: Simulation(lambda x: x.sum()).draw(2, 4, seeded()), "returned shape"),
        (lambda: npl.models.analytic(channels.MANoise()), "no finite trellis"),
    ],
)
def test_bad_channels_name_their_cause(call, cause):
    with pytest.raises(npl.InputError, match=cause):
        call()
