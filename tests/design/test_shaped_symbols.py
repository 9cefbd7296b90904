"""Designs with `mean_power`, and the signal-to-noise ratios that count it."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from support import agrees, bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, PAM, PSK, QAM, Rayleigh
from neuralpolar.models import NeuralTrellis, analytic


def symbols(channel, code, frames=400):
    return channel.symbols_for(code.encode(bits(frames, code.k)), None)


def quickly_trained(channel):
    return npl.train(channel, NeuralTrellis(1, window=0, hidden=8, layers=1), steps=2).model


@pytest.fixture(scope="module")
def shaped():
    channel = QAM(64, esn0_db=11)
    return channel, npl.design_code(
        analytic(channel), channel, 192, 100, mean_power=0.4, frames=900
    )


@pytest.mark.parametrize(
    ("channel", "n", "share"),
    [(PAM(4), 128, 0.7), (QAM(16), 100, 0.5), (QAM(256), 256, 0.15), (QAM(1024), 320, 0.4)],
)
def test_the_words_have_the_power_that_was_asked_for(channel, n, share):
    form = {"mean_power": share, "frames": 100, "matching": "shorten"}
    code = npl.design_code(analytic(channel), channel, n, n // 3, **form)
    power = symbols(channel, code).abs().square().mean().item()
    assert power == pytest.approx(code.mean_power, rel=0.02) == pytest.approx(share, rel=0.05)


def test_a_ratio_refers_to_the_power_that_is_sent(shaped):
    channel, code = shaped
    x = code.encode(messages := bits(2000, code.k))
    clean, y = channel.symbols_for(x, None), channel(x, seeded())
    ratio = clean.abs().square().mean() / (y - clean).abs().square().mean()
    assert 10 * math.log10(ratio) == pytest.approx(11, abs=0.1)
    decoder, fixed = npl.Decoder(code, analytic(channel)), QAM(64, code.mean_power / 10**1.1)
    errors = int((decoder(y) != messages).any(1).sum())
    for link in channel, fixed, QAM(64, ebn0_db=11 - 10 * math.log10(100 / 32), rate=code.rate):
        count = npl.simulate(npl.Decoder(code, analytic(link)), link)
        assert errors > 50 and agrees(count, errors, 2000)
        assert count.extras["adjusted_esn0_db"] == pytest.approx(11)
        assert count.extras["adjusted_ebn0_db"] == pytest.approx(11 - 10 * math.log10(100 / 32))


def test_es_n0_of_real_and_complex_channels():
    assert AWGN(esn0_db=3).noise_var == PAM(4, esn0_db=3).noise_var == pytest.approx(0.5 / 10**0.3)
    assert PSK(esn0_db=3).noise_var == Rayleigh(esn0_db=3).noise_var == pytest.approx(1 / 10**0.3)
    assert QAM(esn0_db=0, mean_power=0.4).noise_var == 0.4
    for keys in {"noise_var": 1, "esn0_db": 1}, {"ebn0_db": 1, "esn0_db": 1}, {"mean_power": 0.5}:
        with pytest.raises(npl.InputError, match="esn0_db"):
            QAM(**keys)


def test_the_best_power_beats_uniform_symbols():
    model = analytic(channel := QAM(64, esn0_db=12))
    codes = [
        npl.design_code(model, channel, 192, 100, mean_power=p, frames=500) for p in ("best", 1)
    ]
    best, uniform = (npl.simulate(npl.Decoder(code, model), channel) for code in codes)
    assert codes[0].mean_power < 0.8 and best.fer_interval[1] < uniform.fer_interval[0]


def test_levels_are_the_default_where_they_gain():
    model = analytic(channel := QAM(256, esn0_db=17))
    codes = [
        npl.design_code(model, channel, 256, 150, multilevel=m, frames=2000)
        for m in ("auto", False)
    ]
    default, plain = (npl.simulate(npl.Decoder(code, model), channel) for code in codes)
    assert [code.depth for code in codes] == [4, 1] and default.fer_interval[
        1
    ] < plain.fer_interval[0]


def test_a_function_with_labels_of_its_own():
    def points(x):  # as in 5G, whose bits take turns between I and Q
        first, second, third = (1 - 2 * x.float()).unflatten(1, (-1, 3, 2)).unbind(2)
        return torch.view_as_complex(first * (4 - second * (2 - third))) * (0.6 + 0.8j) / 42**0.5

    def link(x):
        return (sent := points(x)) + 0.1 * torch.randn_like(sent)

    code = npl.design_code(
        model := quickly_trained(link), link, 192, 100, mean_power=0.4, frames=300
    )
    power = points(code.encode(bits(400, 100))).abs().square().mean()
    assert power == pytest.approx(0.4, abs=0.02)
    assert npl.simulate(npl.Decoder(code, model), link, max_frames=300).fer < 0.02


@pytest.mark.long
def test_a_recording_of_uniform_symbols_gives_what_the_link_would():
    channel = QAM(16, 0.11)
    x = channel.symbols_for(bits(1, 400_000), None)[0].numpy()
    capture = npl.Capture(x, channel(bits(1, 400_000), seeded())[0].numpy(), (0.2, 0.1, 0.7))
    model = quickly_trained(capture)
    code = npl.design_code(model, capture, 128, 60, mean_power=0.6, frames=500)
    decoder = npl.Decoder(code, model)
    count = npl.simulate(decoder, capture, min_frame_errors=10**4)
    # The inner points are a quarter of the recording, and over half of what the code sends.
    assert count.frames < 0.5 * 70_000 / 32
    points = torch.tensor(np.array(capture.reading["points"]) @ [1, 1j])
    words = code.encode(messages := bits(3000, 60))
    sent = points[words.view(3000, -1, 4) @ torch.tensor([8, 4, 2, 1])]
    y = sent + 0.11**0.5 * torch.randn(sent.shape, dtype=sent.dtype, generator=seeded())
    errors = int((decoder(y) != messages).any(1).sum())
    assert errors > 50 and agrees(count, errors, 3000)


@pytest.mark.parametrize(
    ("channel", "keys", "cause"),
    [
        (PSK(8), {}, "PAM or square QAM"),
        (QAM(4), {}, "PAM or square QAM"),
        (AWGN(), {}, "PAM or square QAM"),
        (QAM(16), {"mean_power": 0.2}, "inner points"),
        (QAM(16), {"mean_power": 0.25, "k": 80}, "shaping leaves"),
        (QAM(16), {"mean_power": 1.5}, "mean_power"),
        (QAM(16), {"n": 97}, "within a symbol"),
        (QAM(16), {"systematic": True}, "systematic"),
    ],
)
def test_what_cannot_be_shaped_is_refused(channel, keys, cause):
    keys = {"n": 96, "k": 30, "mean_power": 0.5, "frames": 50, "matching": "shorten"} | keys
    with pytest.raises(npl.InputError, match=cause):
        npl.design_code(analytic(channel), channel, **keys)


def test_the_limits_are_the_published_ones():
    """They reach a FER of 0.01 at 11.53 and 10.77 dB, to within 0.1 dB."""
    for kind, ratio in ("uniform", 11.53), ("gaussian", 10.77):
        channels = (QAM(64, esn0_db=ratio + step) for step in (-0.1, 0.1))
        above, below = (npl.normal_approximation(each, 1536, 896, kind) for each in channels)
        assert above > 0.01 > below


@pytest.mark.long
def test_a_learned_input_keeps_to_the_uniform_power():
    def power(**keys):
        search = npl.LearnedInput(states=1, steps=150, **keys)
        process = npl.capacity(channel := PAM(4, 0.5), "exact", process=search, frames=4).process
        return channel.symbols_for(process.draw(100, 2000, seeded()), None).square().mean()

    assert power() < 1.01 and power(mean_power=2) > 1.1


def test_a_file_crosses_the_link_by_commands(cli):
    link = "channel=qam channel.order=64 channel.esn0_db=17"
    cli(f"design {link} code.n=192 code.k=100 code.mean_power=0.4 code.design_frames=300 out=d")
    assert json.loads(Path("d/result.json").read_text())["mean_power"] == pytest.approx(0.4, 0.05)
    Path("file").write_bytes(content := bytes(range(256)))
    cli("encode code.path=d/code.json source=file target=x.npy out=e")
    cli(f"transmit {link} source=x.npy target=y.npy out=t")
    cli(f"decode {link} code.path=d/code.json source=y.npy target=back out=b")
    assert Path("back").read_bytes() == content
    cli("compare channel=qam channel.order=64 channel.esn0_db=[9,10] code.path=d/code.json out=c")
    rows = json.loads(Path("c/result.json").read_text())["results"]
    assert all(row["adjusted_esn0_db"] == pytest.approx(row["esn0_db"]) for row in rows)


@pytest.mark.long
def test_64_qam_is_a_decibel_ahead_of_5g():
    """5G's LDPC code needs 12.5 dB for this FER."""
    model = analytic(channel := QAM(64, esn0_db=11.5))
    code = npl.design_code(model, channel, 1536, 896, list_size=8, mean_power=0.4, frames=2000)
    assert npl.simulate(npl.Decoder(code, model, 8), channel).fer < 0.01
