"""Recordings that are no plain baseband series, and links that have changed since training."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from simulated_link import SimulatedLink
from support import bits, outside_data, seeded

import neuralpolar as npl

LONG = pytest.mark.long
QAM = SimulatedLink(4, True, 18, samples=2)
pytestmark = pytest.mark.filterwarnings("ignore:x is", "ignore:the recorded bits are biased")


def start(capture):
    return npl.train(capture, npl.models.NeuralTrellis(1, 0, 8, 1), steps=1, validation_frames=4)


def on_a_carrier(link, x, centre, seed=0):
    y = link(x, seed)
    return y * np.exp(2j * np.pi * centre * np.arange(len(y)))


def crosses(code, model, send):
    Path("file").write_bytes(content := np.random.default_rng(0).bytes(3000))
    npl.encode_file(code, "file", "x.npy", preamble=True, model=model)
    np.save("y.npy", send(np.load("x.npy")))
    npl.decode_file(npl.Decoder(code, model), "y.npy", "back", preamble=True)
    return Path("back").read_bytes() == content


@pytest.mark.parametrize(
    ("samples", "centre", "is_real"),
    [
        (5.3, 0.36, True),
        (6, -0.37, False),
        (128, 0, False),
        (100.3, 0.05, True),
    ],
)
@LONG
def test_any_carrier_within_the_band(samples, centre, is_real, cli):
    link = replace(QAM, snr_db=22, samples=samples, ppm=50)

    def send(x, seed=1):
        y = on_a_carrier(link, x, centre + 1e-4 * seed / samples, seed)
        return y.real if is_real else y

    run = start(capture := npl.Capture(x := link.symbols(6000), send(x, 0)))
    assert run.information_rate > 0.99
    assert capture.reading["shift"] == pytest.approx(centre, abs=1e-3 / samples)
    assert crosses(npl.design_code(run.model, capture, 256, 180, frames=500), run.model, send)


@pytest.mark.parametrize(
    ("rows", "size"),
    [(30, 400), (4, 4000), (2, 8000)],
)
@LONG
def test_rows_that_each_start_at_another_time(rows, size):
    x, random = QAM.symbols(rows * size).reshape(rows, size), np.random.default_rng(0)
    delays = random.permutation(np.linspace(0, 180, rows).astype(int))
    y = np.stack(
        [
            np.pad(QAM(np.pad(x[i], (0, 8)), i)[: 2 * size + 8], (own, 200 - own))
            for i, own in enumerate(delays)
        ]
    )
    capture = npl.Capture(x, y)
    assert (capture.reading["bursts"], capture.reading["streams"]) == (rows, 1)
    assert start(capture).information_rate > 0.98 and capture.reading["left_out"] < 0.02


@pytest.mark.parametrize(
    "payload",
    ["random", "repeated", "with fill"],
)
@LONG
def test_gain_that_steps(payload):
    x = QAM.symbols(12_000)
    x = np.resize(x[:600], len(x)) if payload == "repeated" else x
    x.reshape(-1, 1000)[:, : 300 * (payload == "with fill")] = 3 + 3j
    y = QAM(x)
    y *= np.array([5, 2.2, 1, 0.6])[np.searchsorted([1500, 4000, 21_000], np.arange(len(y)))]
    capture = npl.Capture(x, y)
    assert start(capture).information_rate > 0.97 and capture.reading["left_out"] < 0.01


@pytest.mark.parametrize(
    "x",
    [
        np.arange(4096) % 8,
        np.arange(4096) // 16 % 8,
        np.random.default_rng(0).integers(8, size=4096),
    ],
)
def test_memory_cells_stay_aligned_over_seven_decades(x, tmp_path):
    y = 10 ** (x + np.random.default_rng(1).normal(0, 0.12, len(x)))
    capture = npl.Capture(x, y)
    assert (capture.reading["delay"], capture.reading["left_out"]) == (0, 0)
    npl.save((run := start(capture)).model, tmp_path / "model")
    assert run.information_rate > 0.97
    found = npl.equalise(npl.load(tmp_path / "model"), 10.0 ** np.arange(8)).view(8, 3) > 0
    assert (found.int().diff(dim=0).abs().sum(1) == 1).all()  # Gray labels


@pytest.mark.parametrize("columns", [[0, 1], [1, 0]])
def test_a_column_that_holds_the_gain(columns):
    channel, x = npl.channels.Rayleigh("qam", 16, 0.02, doppler=0.01), bits(80_000)
    y = channel(x, seeded())
    nats = torch.nn.functional.softplus(channel.logits(y) * (1 - 2 * x))[64_000:]
    rate = start(npl.Capture(x.view(-1, 4), 1e-4 * y[:, columns])).information_rate
    assert rate == pytest.approx(1 - nats.mean().item() / np.log(2), abs=0.01)


@pytest.mark.parametrize(
    ("law", "noise"),
    [([1, 1, 1, 1, 1, 1], 0.55), ([1, 4, 10, 16, 16, 10, 4, 1], 0.55)],
)
@LONG
def test_shaped_and_odd_constellations_get_a_true_rate_and_a_shaped_code(law, noise, cli):
    law, random = np.array(law) / sum(law), np.random.default_rng(0)
    levels = 2.0 * np.arange(len(law)) - len(law) + 1

    def send(x):
        return x + random.normal(0, noise, len(x))

    y = send(x := random.choice(levels, 40_000, p=law))
    joint = law * np.exp(-((y[:, None] - levels) ** 2) / (2 * noise**2))
    information = np.log2(np.exp(-((y - x) ** 2) / (2 * noise**2)) / joint.sum(1)).mean()
    run = start(capture := npl.Capture(x, y))
    assert information - 0.06 < run.bits_per_symbol_rate < information + 0.03
    code = npl.design_code(run.model, capture, 256, 120, frames=400)
    assert isinstance(code, npl.ShapedCode) and crosses(code, run.model, send)
    sent = np.load("x.npy")[1024:]
    assert np.abs((sent[:, None] == levels).mean(0) - law).max() < 0.04
    assert np.isin(sent, levels).all()


@pytest.mark.parametrize(
    ("link", "echoes"),
    [
        (replace(QAM, snr_db=21, carrier=0.002), (1, 0, -0.45j)),
        (SimulatedLink(2, False, 12), (0.8, 0.6, -0.2, 0.3)),
    ],
)
@LONG
def test_a_model_adapts_to_other_echoes_and_more_noise(link, echoes, cli):
    model = start(npl.Capture(x := link.symbols(10_000), link(x))).model
    changed = replace(link, response=echoes, snr_db=link.snr_db - 3)
    capture = npl.Capture(x := link.symbols(15_000, 1), y := changed(x, 1))
    rate = npl.capacity(capture, model=model).information_rate
    assert rate > npl.train(capture, "neural_trellis", steps=100).information_rate - 0.02
    assert crosses(npl.design_code(model, capture, 256, 160, frames=500), model, changed)

    x[9100::20] = link.symbols(295, 2)  # many more wrong symbols would be refused
    scrambled = npl.Capture(x, y)
    assert npl.equalise(model, scrambled).equal(npl.equalise(model, capture))


def test_a_new_receiver_beats_the_linear_equaliser_of_the_changed_link():
    link = SimulatedLink(4, False, 20)
    model = start(npl.Capture(x := link.symbols(4000), link(x))).model
    capture = npl.Capture(
        x := link.symbols(8000, 1), replace(link, response=(1, -0.6), snr_db=16)(x, 1)
    )
    assert (
        npl.capacity(capture, model=model).information_rate > start(capture).baseline_rate + 0.015
    )


@LONG
def test_simulate_and_decode_say_that_a_model_does_not_fit(cli):
    model, other = npl.load("isi-trellis"), npl.channels.ISI(taps=[1, -0.8], noise_var=0.1)
    code = npl.design_code(model, npl.channels.ISI(), 256, 128, frames=500)
    with pytest.warns(UserWarning, match="does not fit this link"):
        npl.simulate(npl.Decoder(code, model), other, max_frames=20)
    Path("file").write_bytes(bytes(300))
    npl.encode_file(code, "file", "x.npy")
    npl.transmit_file(other, "x.npy", "y.npy")
    with pytest.raises(npl.DamagedError, match="does not fit this link"):
        npl.decode_file(npl.Decoder(code, model), "y.npy", "back")


@LONG
def test_a_satellite_from_its_wav():
    capture = npl.Capture.read(
        outside_data("satellite/rx.wav"), x_path=outside_data("satellite/tx.npy")
    )
    assert start(capture).information_rate > 0.995
