"""Raw recordings of simulated links, against the same links without their flaws."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from simulated_link import SimulatedLink

import neuralpolar as npl

RADIO = SimulatedLink(4, True, 17, (1, 0.3j), None, 2.5, 120, 0.03, 0.003, idle=3000)
LONG = pytest.mark.long


def start(capture):
    """The conventional receiver, with which every model begins."""
    return npl.train(capture, "neural_trellis", steps=1, validation_frames=4)


def told(link, x):
    """Its rate if there is no clock or carrier to find."""
    flawless = replace(link, samples=1, carrier=0, phase_noise=0, idle=0)
    return start(npl.Capture(x, flawless(x), track=False, delay=0)).baseline_rate


def drawn(seed):
    """From the ranges that docs/recordings.md promises."""
    random = np.random.default_rng(seed)
    is_complex, levels = bool(random.integers(2)), int(random.choice([2, 4, 8, 16]))
    samples = float(random.choice([1, 2, random.uniform(1.5, 4), random.uniform(4, 16), 16]))
    length = random.choice([2, 8, 64])
    echoes = random.normal(size=(length - 1, 2)) @ [1, 1j] * 0.95 ** np.arange(length - 1)
    echoes = echoes if is_complex else echoes.real
    response = 1, *echoes * random.uniform(0.1, 0.45) / np.linalg.norm(echoes)
    return SimulatedLink(
        levels,
        is_complex,
        6 * np.log2(levels) + 4,
        response,
        samples=samples,
        ppm=random.uniform(-200, 200),
        carrier=random.uniform(-0.05, 0.05),
        phase_noise=random.uniform(0, 0.016 / levels),
        streams=1 + (is_complex and random.random() < 0.25),
        idle=int(random.choice([0, 5000])),
        roll_off=random.uniform(0.1, 0.5),
    )


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(own, marks=LONG) for own in range(2, 14))])
@pytest.mark.long
def test_a_random_link_does_as_well_as_without_its_flaws(seed):
    link = drawn(seed)
    x = link.symbols(24_000, seed)
    capture = npl.Capture(x, link(x, seed))
    bits = np.log2(link.levels) * (1 + link.is_complex) * link.streams
    period = link.samples / (1 + link.ppm / 1e6) if link.samples > 1 else 1
    assert capture.reading["bits_per_symbol"] == bits
    assert capture.reading["samples_per_symbol"] == pytest.approx(period, rel=1e-5)
    assert capture.reading["left_out"] < 0.01
    assert start(capture).information_rate == pytest.approx(told(link, x), abs=0.02)
    json.dumps(capture.reading)


def test_x_steers_nothing_after_the_training_part():
    x = RADIO.symbols(12_000)
    y, scrambled = RADIO(x), x.copy()
    scrambled[7200::12] = RADIO.symbols(400, seed=1)  # too few to look like a lost lock
    first, second = (npl.Capture(own, y) for own in (x, scrambled))
    assert first.reading == second.reading and first.reading["tracked"]
    assert first.reading["carrier"] == pytest.approx(RADIO.carrier, rel=1e-3)
    assert first.reading["clock_ppm"] == pytest.approx(RADIO.ppm, abs=5)
    for part in "training", "design", "test":
        assert getattr(first.parts, part).y.equal(getattr(second.parts, part).y)
    scrambled[7200:] = RADIO.symbols(4800, seed=1)
    with pytest.raises(npl.InputError, match=r"up to about row 7\d\d\d .* not beyond"):
        npl.Capture(scrambled, y)


def test_the_rate_is_that_of_the_noise_and_no_more():
    link = SimulatedLink(2, True, 10 * np.log10(2), (1,), None, 2, 50, 0.01)
    x = link.symbols(40_000)
    run = start(npl.Capture(x, link(x)))
    assert 0.7216 - 0.025 < run.information_rate < 0.7216 + 3 * run.information_rate_se


def test_a_looped_pattern_is_split_by_position():
    link = SimulatedLink(snr_db=15, samples=2, ppm=30)
    x = link.symbols(6000)
    capture = npl.Capture(x, link(np.resize(np.roll(x, 2345), 20_000)))
    assert capture.reading["loops"] == pytest.approx(20 / 6, abs=0.05)
    aligned = capture.aligned
    trained, tested = (
        set(aligned.numbers[aligned.rows(own)] % 6000) for own in ("training", "test")
    )
    assert (len(trained), len(tested), trained & tested) == (3600, 1200, set())
    assert start(capture).information_rate > 0.93


@pytest.mark.parametrize("seed", range(0, 8, 2))
def test_a_loop_that_is_first_heard_outside_its_training_part_gives_a_true_clock(seed):
    link = SimulatedLink(snr_db=15, samples=2, ppm=30)
    x = link.symbols(6000, seed)
    capture = npl.Capture(x, link(np.resize(np.roll(x, 2345), 20_000), seed))
    assert capture.reading["clock_ppm"] == pytest.approx(30, abs=10)
    assert capture.aligned.front_end.noise[0] < 1.4 * 10**-1.5


def test_bursts_have_phases_of_their_own_and_their_preamble_does_not_count():
    link = SimulatedLink(2, True, 12)
    x = link.symbols(40 * 400).reshape(40, 400)
    x[:, :32] = x[0, :32]
    capture = npl.Capture(x, [link(row, seed) for seed, row in enumerate(x)])
    assert (capture.reading["bursts"], capture.reading["preamble"]) == (40, 32)
    assert len(capture.parts.test.x) == 8 * 368
    assert start(capture).information_rate > 0.98


def test_a_dropout_is_left_out_and_reported():
    link = SimulatedLink(snr_db=18, samples=2)
    y = link(x := link.symbols(20_000))
    y[35_000:36_000] = 0
    capture = npl.Capture(x, y)
    assert 0.025 <= capture.reading["left_out"] < 0.032 and "left out" in str(capture)
    assert start(capture).information_rate > 0.98


@pytest.mark.parametrize("form", ["numbers", "predistorted", "mirrored", "bits", "bpsk"])
def test_x_as_people_store_it(form):
    link = SimulatedLink(2 if form == "bpsk" else 4, form == "mirrored", 19)
    y = link(x := link.symbols(6000))
    if form == "bpsk":
        y = y * np.exp(2j * np.pi * 0.01 * np.arange(6000)) + 0.05j * np.roll(y, 3000)
    sent = {
        "numbers": (x + 3) / 2,
        "predistorted": x + 0.05 * np.roll(x, 1),
        "mirrored": x.conj(),
        "bits": np.stack([x.real > 0, abs(x) < 2], 1).ravel(),
    }.get(form, x)
    capture = npl.Capture(sent, y)
    assert capture.reading["bits_per_symbol"] == {"mirrored": 4, "bpsk": 1}.get(form, 2)
    assert ("merged" in str(capture)) == (form == "predistorted")
    assert start(capture).information_rate > 0.98


@LONG
@pytest.mark.filterwarnings("ignore:y follows x at no delay")
def test_outside_the_ranges_the_cause_is_named():
    x = RADIO.symbols(3000)
    with pytest.raises(npl.InputError, match=r"no common signal.*choice of variables"):
        start(npl.Capture(x, RADIO(RADIO.symbols(3000, seed=1))))
    link = SimulatedLink(16, True, 22)
    with pytest.raises(npl.InputError, match="too short for"):
        start(npl.Capture(x := link.symbols(400), link(x)))


@pytest.mark.long
def test_the_command_reports_and_draws_the_link_and_its_model_suits_another_recording(cli):
    for seed, link in enumerate([RADIO, replace(RADIO, ppm=-150, carrier=-0.02)]):
        np.savez(f"{seed}.npz", x=(x := link.symbols(12_000, seed)), y=link(x, seed) * (1 + seed))
    run = cli("train channel=capture channel.path=0.npz model=neural_trellis trainer.steps=5 out=a")
    result = run.result("a")
    assert "the carrier is off by 0.03" in run.out and "least-squares equaliser 0.9" in run.out
    assert result["information_rate"] >= result["baseline_rate"] - 1e-4 > 0.98
    assert result["bits_per_symbol_rate"] == 4 * result["information_rate"]
    assert Path("a/link.png").read_bytes().startswith(b"\x89PNG")
    other = cli("capacity checkpoint=a/model.safetensors channel=capture channel.path=1.npz out=b")
    assert other.result("b")["information_rate"] > 0.98
    resumed = cli("train resume=a trainer.steps=10").result("a")
    assert resumed["steps"] == 10 and resumed["baseline_rate"] == result["baseline_rate"]


@pytest.mark.parametrize("levels", [4, 16])
@pytest.mark.long
def test_symbol_numbers_in_any_order_get_gray_labels(levels):
    link = SimulatedLink(levels, True, 6 * np.log2(levels) + 2)
    points, numbers = np.unique(x := link.symbols(30_000), return_inverse=True)
    by_gray = np.argsort(np.arange(levels) ^ np.arange(levels) >> 1).argsort()
    numbers = (by_gray[numbers // levels] * levels + by_gray[numbers % levels]).astype(np.uint8)
    run = start(capture := npl.Capture(numbers, link(x)))
    assert capture.reading["bits_per_symbol"] == np.log2(len(points))
    assert run.information_rate == pytest.approx(told(link, x), abs=0.004)
    other = npl.Capture(numbers[::-1], 2 * link(x[::-1], seed=1))
    assert npl.capacity(other, model=run.model).information_rate > run.information_rate - 0.01


@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_packed_bytes_are_unpacked_in_the_order_that_matches(order, is_complex):
    link = SimulatedLink(2, is_complex, 12)
    x = link.symbols(8000)
    sent = (np.column_stack([x.real, x.imag])[:, : 1 + is_complex] < 0).astype(np.int8)
    capture = npl.Capture(np.packbits(sent, bitorder=order), link(x))
    assert (capture.parts.training.x.numpy() == sent[:4800]).all() and "packed" in str(capture)
