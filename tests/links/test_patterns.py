"""No pattern in x may raise a rate, and no model is tested on its own samples."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.stats
from support import outside_data

import neuralpolar as npl
from neuralpolar.links.regularity import Regularity, spliced

TAPS = {7: 6, 9: 5, 11: 9, 15: 14, 20: 3, 23: 18, 31: 28}
pytestmark = pytest.mark.filterwarnings("ignore:x is", "ignore:the recorded bits")


def prbs(order, count):
    bits = np.random.default_rng(order).integers(2, size=count + order) | (
        np.arange(count + order) == 0
    )
    for i in range(order, len(bits)):
        bits[i] = bits[i - order] ^ bits[i - TAPS[order]]
    return bits[order:]


def symbols(bits, width):
    return bits[: len(bits) // width * width].reshape(-1, width) @ 2 ** np.arange(width)


def capacity(levels, noise):
    """That of equally likely levels in Gaussian noise, in bits per bit."""
    y = np.linspace(levels.min() - 8 * noise, levels.max() + 8 * noise, 4001)
    density = scipy.stats.norm.pdf(y[:, None], levels, noise).mean(1)
    entropy = -(density * np.log2(density)).sum() * (y[1] - y[0])
    return (entropy - math.log2(2 * math.pi * math.e * noise**2) / 2) / math.log2(len(levels))


@pytest.mark.parametrize("order", TAPS)
@pytest.mark.parametrize("width", [1, 2, 4])
def test_a_prbs_is_found_under_any_mapping(order, width):
    labels = symbols(1 - prbs(order, 12_000 * width), width)
    plain = Regularity.of(labels[:, None], width)
    assert (plain.name, plain.span) == (f"PRBS{order}", order // width)
    mapped = np.random.default_rng(0).permutation(2**width)[labels]
    assert Regularity.of(mapped[:, None], width).span == order // width


@pytest.mark.parametrize("seed", range(30))
def test_independent_symbols_have_no_pattern(seed):
    random = np.random.default_rng(seed)
    width, shape = (
        int(random.integers(1, 5)),
        (int(10 ** random.uniform(2, 4.3)), 1 + seed % 3 // 2),
    )
    law = random.dirichlet(np.full(2**width, 2.0)) if seed % 2 else None
    regularity = Regularity.of(random.choice(2**width, shape, p=law), width)
    assert regularity.span is None and (seed % 2 or not regularity.bias)


@pytest.mark.parametrize(("order", "width"), [(7, 1), (15, 1), (15, 2), (31, 1), (23, 4)])
def test_splicing_uses_each_symbol_once_and_leaves_no_pattern(order, width):
    labels = symbols(prbs(order, 20_000 * width), width)[:, None]
    rows = spliced(labels, order // width)
    assert np.array_equal(np.sort(rows), np.arange(len(labels)))
    assert Regularity.of(labels[rows], width).lag is None
    assert "PRBS" not in (Regularity.of(labels[rows], width).name or "")
    # A symbol's neighbour has the label that it had in the recording.
    assert (labels[rows[1:]] == labels[(rows[:-1] + 1) % len(rows)]).mean() > 0.99


def patterned(kind, count, width, random):
    place = np.arange(count)
    if kind == "prbs":
        labels = symbols(prbs(random.choice([7, 9, 11, 15]), count * width), width)
    elif kind == "loop":
        labels = np.resize(random.integers(2**width, size=random.choice([40, 300, 1500])), count)
    elif kind == "stripes":
        labels = (place // random.choice([1, 3, 8]) + place // 64) % 2**width
    elif kind == "echo":
        labels = random.integers(2**width, size=count)
        for i in np.flatnonzero(random.random(count) < 0.6):
            labels[i] = labels[i - 9]
    else:
        labels = np.minimum(*random.integers(2**width, size=(2, count)))
    return random.permutation(2**width)[labels]


def check_rates(seed, steps, model):
    random, width = np.random.default_rng(seed), 1 + seed // 5 % 2
    kind, noise = ["prbs", "loop", "stripes", "echo", "biased"][seed % 5], random.uniform(0.8, 1.3)
    levels = 2.0 * np.arange(2**width) - 2**width + 1
    x = levels[patterned(kind, 40_000, width, random)]
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        capture = npl.Capture(x, x + random.normal(0, noise, len(x)), track=bool(seed % 2) and None)
    assert told or (kind == "loop" and capture.reading["loops"])
    run = npl.train(capture, model, steps=steps, progress=False)
    # Four levels carry a little more if the outer ones are sent more often.
    limit = capacity(levels, noise) * (1.05 if width > 1 and kind in ("biased", "loop") else 1)
    for rate in run.information_rate, run.baseline_rate, run.estimates.get("mine_rate"):
        assert (rate or 0) < limit + 3 * run.information_rate_se
    assert (
        max(run.information_rate, run.baseline_rate or 0)
        > (0.3 if kind == "biased" else 0.7) * limit
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.long
def test_no_pattern_lifts_a_rate_above_the_capacity(seed):
    check_rates(seed, 150, partial(npl.models.MINE, window=16))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5, 20))
def test_nor_does_it_with_other_models_and_longer_training(seed):
    kind = npl.models.MINE, partial(npl.models.NeuralTrellis, 4), npl.models.NSC
    check_rates(seed, [1000, 500, 150][seed % 3], partial(kind[seed % 3], window=16))


@pytest.mark.parametrize("as_bits", [False, True])
@pytest.mark.long
def test_a_prbs_on_a_link_with_echoes_gets_the_equaliser_of_random_symbols(as_bits):
    """In PAM-4, PRBS15 is correlated at a lag of 7, which a longer equaliser could use."""
    responses, random = [], np.random.default_rng(0)
    noise, taps = random.normal(0, 0.9, 60_000), [0.2, 1, 0.4, 0, 0, 0, 0, 0, 0, 0, 0.3]
    for bits in prbs(15, 120_000), random.integers(2, size=120_000):
        x = np.array([-3.0, -1, 3, 1])[symbols(bits, 2)]
        sent = bits.reshape(-1, 2)[:, ::-1] if as_bits else x
        capture = npl.Capture(sent, np.convolve(x, taps)[: len(x)] + noise, looped=False)
        equaliser = npl.train(capture, "mine", steps=1, progress=False).baseline.fitted_receiver
        whole = np.convolve(equaliser.taps[0, 0].numpy()[::-1], taps)
        main = np.abs(whole).argmax()
        responses.append(whole[main - 10 : main + 11] / whole[main])
    np.testing.assert_allclose(*responses, atol=0.03)


def test_runs_on_a_link_with_memory_are_refused():
    random = np.random.default_rng(0)
    x = np.repeat(random.choice([-1.0, 1.0], 2000), 5)
    with pytest.raises(npl.InputError, match="cannot be told from the channel"):
        npl.Capture(x, x + np.roll(x, 1) + random.normal(size=len(x)), track=False)


def test_a_short_loop_gets_a_short_equaliser():
    random = np.random.default_rng(0)
    x = np.resize(random.choice([-1.0, 1.0], 1024), 60_000)
    run = npl.train(npl.Capture(x, x + random.normal(size=len(x))), "mine", steps=1)
    assert run.baseline.fitted_receiver.taps.shape[2] <= 3
    assert run.baseline_rate == pytest.approx(0.486, abs=0.03)


@pytest.fixture(scope="module")
def trained():
    random = np.random.default_rng(0)
    x = random.choice([-1.0, 1.0], 12_000)
    y, again = (x + random.normal(0, 0.3, (len(x), 2)) @ [1, 1j] for _ in range(2))
    return x, y, again, npl.train(npl.Capture(x, y), npl.models.MINE(), steps=5).model


@pytest.mark.parametrize(
    "changed",
    [
        lambda y: y.astype("c8"),
        lambda y: 1e-3j * y + 0.5,
        lambda y: np.round(2000 * y),
        lambda y: np.round(50 * y).conj(),
    ],
)
@pytest.mark.parametrize("rows", [slice(6000), slice(3000, 9500), slice(500, 2000)])
def test_training_samples_are_known_again(trained, changed, rows):
    x, y, again, model = trained
    with pytest.raises(npl.InputError, match="was trained on samples"):
        npl.capacity(npl.Capture(x[rows], changed(y[rows]), track=False), model=model)
    npl.Capture(x[rows], changed(again[rows]), track=False).check_unseen_by("it", model.provenance)
    npl.Capture(x[2000:], changed(y[2000:]), track=False).check_unseen_by("it", model.provenance)


@pytest.mark.parametrize("samples", [1, 3])
def test_an_x_and_a_y_that_do_not_belong_together_are_refused(samples):
    random = np.random.default_rng(0)
    x, other = random.choice([-1.0, 1.0], (2, 5000))
    with pytest.raises(npl.InputError, match="no common signal"):
        npl.Capture(x, np.repeat(other, samples) + random.normal(0, 0.2, samples * len(x)))


@pytest.mark.parametrize("link", [lambda x: x * np.roll(x, 1), np.cumprod])
def test_a_dependence_that_is_not_linear_is_not_refused(link):
    x = np.random.default_rng(0).choice([-1.0, 1.0], 5000)
    with pytest.warns(UserWarning, match="at no delay"):
        npl.Capture(x, link(x) + np.random.default_rng(1).normal(0, 0.3, len(x)))


@pytest.mark.long
def test_the_measured_link_keeps_its_equaliser_when_its_prbs_is_given_as_bits():
    capture = npl.Capture.read(outside_data("arof/capture.npz"))
    assert capture.reading["pattern"] == "PRBS20"
    assert npl.train(capture, "mine", steps=1).baseline_rate > 0.999


@pytest.mark.parametrize("order", [7, pytest.param(9, marks=pytest.mark.long)])
def test_a_short_prbs_gives_the_equalisers_rate(order):
    rates, random = [], np.random.default_rng(0)
    for x in 1.0 - 2 * prbs(order, 30_000), random.choice([-1.0, 1.0], 30_000):
        y = x + 0.7 * np.roll(x, 20) + random.normal(0, 0.6, len(x))
        rates.append(npl.train(npl.Capture(x, y), "mine", steps=1, progress=False).baseline_rate)
    assert rates[0] == pytest.approx(rates[1], abs=0.035)
