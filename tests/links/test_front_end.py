"""The front end's kernels, against signals whose values between the samples are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample

from neuralpolar.links.synchronisation.front_end import FrontEnd, Lock
from neuralpolar.links.synchronisation.series import Series

QPSK = np.exp(0.5j * np.pi * np.arange(4))


def front_end(taps, outputs):
    points, noise = np.tile(QPSK, (taps.shape[3], 1)), np.full(taps.shape[3], 0.01)
    return FrontEnd(1, outputs, points, points, taps, noise, 1e-5, np.zeros(taps.shape[2]), True)


def tones(times):
    return np.exp(1j * times[..., None] * np.array([0.3, -0.7]))


@pytest.mark.parametrize(("step", "count", "first"), [(1, 5, 0), (2, 37, -20), (2, 16, 3)])
def test_the_equaliser_filters_the_samples_and_their_conjugates(step, count, first):
    taps = np.random.default_rng(0).normal(size=(2, 7 * step, 2, 3, 2)) @ [1, 1j]
    lock = Lock(Series.of(tones(np.arange(500))), 9, 200.3, 2.6, 0.4, 0.05, 1.5)
    z = front_end(taps, step).equalised(lock, count, first)

    centres = first + np.arange(count) + np.array([-1, 0, 1])[:, None] / step
    ahead = centres[..., None] - 3 + np.arange(7 * step) / step
    turns = 1.5 * np.exp(-1j * (0.4 + 0.05 * ahead))
    samples = tones(200.3 + 2.6 * ahead) * turns[..., None]
    expected = np.einsum("hekTc,hTcs->heks", np.stack([samples, samples.conj()]), taps)
    assert z == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("way", [1, -1])
def test_the_loops_find_the_carrier_and_the_gain_in_either_direction(way):
    times = np.arange(12_000)
    sent, phases = QPSK[np.random.default_rng(0).integers(4, size=len(times))], 1e-3 * times
    front = front_end(np.array([1.0, 0]).reshape(2, 1, 1, 1), 1)
    lock = Lock(Series.of(0.8 * sent * np.exp(1j * phases)), 6000, 6000.0, 1.0, phases[6000] + 0.1)
    unknown = np.full((5000, 1), np.nan)
    tracks = front.advance(moved := replace(lock), unknown, way)

    rows, settled = slice(6000, 11_000) if way > 0 else slice(1000, 6000), slice(1500, 3500)
    assert np.array_equal(tracks.times, times[rows]) and not tracks.is_faded.any()
    assert tracks.phases[settled] == pytest.approx(phases[rows][settled], abs=0.01)
    assert tracks.z[settled, 0] == pytest.approx(sent[rows][settled], abs=0.1)
    assert (moved.k, moved.frequency) == (6000 + way * 5000, pytest.approx(1e-3, rel=0.02))
    assert moved.gain == pytest.approx(1.25, rel=0.03)


@pytest.mark.parametrize("spike", [1e6, 3e38, 1e300])
def test_a_wild_sample_does_not_upset_the_loops(spike):
    sent = QPSK[np.random.default_rng(0).integers(4, size=4000)]
    y = resample(sent, 2 * len(sent))
    y[3001] = spike
    taps = np.array([2.0, 0, 0, 0]).reshape(2, 2, 1, 1)
    lock = Lock(Series.of(y / 2), 50, 100.0, 2.0, blocks=9)
    tracks = front_end(taps, 2).advance(lock, np.full((3500, 1), np.nan))
    assert tracks.z[1600:, 0] == pytest.approx(sent[1650:3550], abs=0.3)
