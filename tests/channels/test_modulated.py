"""PAM, PSK, QAM and fading; and the normal approximation."""

import numpy as np
import oracles
import pytest
import torch
from scipy.special import erfc, j0, ndtr
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, BEC, BSC, PAM, PSK, QAM, Ising, Rayleigh

KNOWN = [PAM(2), PAM(8), PSK(2), PSK(4), PSK(8), QAM(16), QAM(64), Rayleigh("qam", 16, block=2)]
KNOWN += [Rayleigh("pam", 4, doppler=0.1)]


@pytest.mark.parametrize("channel", KNOWN)
def test_points_have_unit_power_and_gray_labels(channel):
    points = channel.points.numpy()
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distances = abs(points[:, None] - points) + 9 * np.eye(len(points))
    for a, b in np.argwhere(distances < distances.min() + 1e-9).tolist():
        assert (a ^ b).bit_count() == 1


@pytest.mark.parametrize("channel", KNOWN)
def test_posteriors_and_logits_equal_enumeration(channel):
    """Eight bits end within a symbol of three or six."""
    group, x = channel.layout.bits_per_symbol, bits(8)
    y, words = channel(x, seeded()), oracles.all_words(8 + -8 % group)
    labels = words.reshape(len(words), -1, group) @ 2 ** np.arange(group)[::-1]
    heard, gains = y.numpy().T if y.ndim == 2 else (y.numpy(), 1)
    squares = (abs(heard - gains * channel.points.numpy()[labels]) ** 2).sum(1)
    weights = np.exp(-squares / channel.noise_var / (1 if y.is_complex() else 2))
    logits = np.log(weights @ words / (weights @ (1 - words)))[:8]
    for model in npl.models.memoryless(channel), npl.models.analytic(channel):
        found = npl.equalise(model, y)[:8].sigmoid()
        assert found.numpy() == pytest.approx(1 / (1 + np.exp(-logits)), abs=1e-4)
    u = torch.tensor(x.numpy() @ oracles.generator_matrix(8, "bit_reversed") % 2)
    chain = torch.nn.functional.logsigmoid(npl.posteriors(model, x, y) * (2 * u - 1)).sum()
    own = weights[(words[:, :8] == x.numpy()).all(1)].sum() / weights.sum()
    assert chain == pytest.approx(np.log(own), abs=1e-3)


def test_uncoded_error_rates_follow_the_textbook():
    x, ratio, level = bits(200, 2400), 10**0.4, {"ebn0_db": 4, "rate": 1}
    for channel, expected in [
        (PAM(2, **level), erfc(ratio**0.5) / 2),
        (PSK(4, **level), erfc(ratio**0.5) / 2),
        (PAM(4, **level), 3 / 8 * erfc((0.4 * ratio) ** 0.5)),
        (QAM(16, **level), 3 / 8 * erfc((0.4 * ratio) ** 0.5)),
        (Rayleigh(**level), (1 - (ratio / (1 + ratio)) ** 0.5) / 2),
        (Rayleigh(**level, doppler=0.05), (1 - (ratio / (1 + ratio)) ** 0.5) / 2),
    ]:
        wrong = (channel.logits(channel(x, seeded(1))) > 0) != x
        assert wrong.float().mean() == pytest.approx(expected, rel=0.04)


def test_how_the_gain_varies():
    def correlation(**speed):
        gains = Rayleigh(**speed)(bits(4000, 128), seeded())[..., 1]
        return (gains * gains[:, :1].conj()).mean(0).real.numpy()

    assert correlation(doppler=0.02) == pytest.approx(j0(0.04 * np.pi * np.arange(64)), abs=0.05)
    assert correlation(block=5) == pytest.approx(1.0 * (np.arange(64) < 5), abs=0.05)


@pytest.mark.long
def test_the_trellis_beats_separate_logits_on_qam(cli):
    line = "compare channel=qam channel.order=64 channel.ebn0_db=7 code.n=100 code.rate=0.5"
    rows = cli(f"{line} code.design_frames=500 max_frames=1500 out=a").result("a")["results"]
    assert [(row["decoder"], row["n"]) for row in rows] == [("sc", 100), ("sct", 100)]
    assert rows[1]["fer"] < rows[0]["fer"] < 0.9


def test_an_unknown_gain_has_no_exact_decoder(cli):
    assert "train a model" in cli("compare channel=rayleigh channel.known=false").err
    assert "train a model" in cli("compare channel=rayleigh channel.known=false decoders=[sc]").err
    assert "4, 16, 64" in cli("compare channel=qam channel.order=8").err
    assert "only one" in cli("compare channel=rayleigh channel.block=4 channel.doppler=0.1").err


@pytest.mark.long
def test_an_unknown_gain_is_learned_without_pilots():
    run = npl.train(Rayleigh(doppler=0.005, known=False), "neural_trellis", steps=300, max_states=8)
    assert run.information_rate > 0.68 and run.baseline_rate < 0.01  # told the gain: 0.86


def test_the_normal_approximation():
    assert npl.normal_approximation(BEC(0.4), 500, 280) == pytest.approx(ndtr(-20 / 120**0.5))
    spread = (500 * 0.11 * 0.89) ** 0.5 * np.log2(0.89 / 0.11)
    spare = 500 * (1 + 0.11 * np.log2(0.11) + 0.89 * np.log2(0.89)) + np.log2(500) / 2 - 200
    assert npl.normal_approximation(BSC(0.11), 500, 200) == pytest.approx(ndtr(-spare / spread))
    real, sampled = (
        npl.normal_approximation(own, 128, 64)
        for own in (AWGN(ebn0_db=2, rate=0.5), PSK(4, ebn0_db=2, rate=0.5))
    )
    assert sampled == pytest.approx(real, rel=0.05)
    with pytest.raises(npl.InputError, match="symmetric"):
        npl.normal_approximation(Ising(), 128, 64)


def test_plots_show_the_limit_below_the_curve():
    channels = [AWGN(ebn0_db=db, rate=0.5) for db in (1, 2)]
    rows = npl.compare(channels, n=64, k=32, method="gaussian", list_size=[1, 2])
    lines = npl.plot_error_rates(rows, limit=True).lines
    (limit,) = [line for line in lines if line.get_linestyle() == ":"]
    assert list(limit.get_ydata()) == [npl.normal_approximation(own, 64, 32) for own in channels]
    assert (limit.get_ydata() < lines[0].get_ydata()).all()
