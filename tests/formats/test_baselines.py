"""A training's conventional receiver is a model like any other, and a capture can be pickled."""

import pickle

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl

QUICK = {"steps": 1, "validation_frames": 2, "test_frames": 2, "tutor": False, "progress": False}


def recording(carrier=0.0):
    """QPSK with an echo and a delay."""
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], (6000, 2)) @ [1, 1j]
    y = np.r_[np.zeros(5), x + 0.3j * np.roll(x, 1)]
    y = y * np.exp(2j * np.pi * carrier * np.arange(len(y)))
    return npl.Capture(x, y + rng.normal(0, 0.2, (len(y), 2)) @ [1, 1j])


def stored(model, folder):
    npl.save(model, folder / "baseline.safetensors")
    return npl.load(folder / "baseline.safetensors")


@pytest.mark.parametrize(
    "channel",
    [npl.channels.ISI(), npl.channels.Rayleigh(), npl.channels.Multipath(4, 16, pilots=[1])],
    ids=["equaliser", "known gains", "slots"],
)
def test_a_simulators_baseline_is_saved_and_loaded(channel, tmp_path):
    baseline = npl.train(channel, npl.models.NeuralTrellis(1), **QUICK).baseline.cpu()
    y, loaded = channel(bits(8, 64), generator=seeded(1)), stored(baseline, tmp_path)
    assert npl.equalise(loaded, y).equal(npl.equalise(baseline, y))
    code = npl.PolarCode(64, range(32, 64))
    assert npl.Decoder(code, loaded, 2)(y).equal(npl.Decoder(code, baseline, 2)(y))


def test_a_captures_baseline_keeps_its_front_end(tmp_path):
    capture = recording(carrier=0.002)
    baseline = npl.train(capture, npl.models.NeuralTrellis(1), **QUICK).baseline
    logits = npl.equalise(stored(baseline, tmp_path), capture)
    torch.testing.assert_close(logits, npl.equalise(baseline, capture))
    assert capture.reading["tracked"] and logits.abs().median() > 10


@pytest.mark.parametrize("carrier", [0, 0.002])
def test_a_capture_is_pickled_before_and_after_use(carrier):
    capture = recording(carrier)
    fresh = pickle.loads(pickle.dumps(capture))
    run = npl.train(capture, npl.models.NeuralTrellis(1), **QUICK)
    for copy in fresh, pickle.loads(pickle.dumps(capture)):
        assert copy.reading == capture.reading
        assert npl.equalise(run.model, copy).equal(npl.equalise(run.model, capture))


def test_an_ofdm_capture_is_pickled():
    rng, grid = np.random.default_rng(0), npl.OFDM(32, 8, range(1, 25))
    x = rng.choice([-1, 1], (200, 24, 2)) @ [1, 1j]
    y = grid.modulate(x)
    capture = npl.Capture(x, y + rng.normal(0, 0.1, (len(y), 2)) @ [1, 1j], ofdm=grid)
    copy = pickle.loads(pickle.dumps(capture))
    assert copy.reading == capture.reading and copy.parts.test.y.equal(capture.parts.test.y)
