"""Raw OFDM recordings, against a receiver that is told the timing, the carrier and the gains."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from simulated_link import SimulatedOFDM
from support import FIXTURES, outside_data

import neuralpolar as npl
from neuralpolar.links.synchronisation.levels import symbol_levels
from neuralpolar.links.synchronisation.ofdm_acquisition import cyclic_prefix_in
from neuralpolar.links.synchronisation.series import Series

STEADY = SimulatedOFDM(carrier=2.3, ppm=80, phase_noise=0.02)
MOVING = SimulatedOFDM(levels=2, snr_db=12, doppler=0.01, carrier=-0.2, ppm=-30, pilots=6)
DMT = SimulatedOFDM(128, 8, tuple(range(3, 50)), ppm=60, is_real=True)
LONG = pytest.mark.long


def grid_of(link, pilots=None):
    return npl.OFDM(link.fft_size, link.cyclic_prefix, link.carriers, pilots)


def start(capture, **options):
    return npl.train(
        capture, npl.models.NeuralTrellis(1, 0, 8, 1), steps=1, validation_frames=4, **options
    )


def told(link, x, seed=0):
    """The rate on the last fifth, for fresh noise."""
    rows = [own for own in range(len(x) * 4 // 5, len(x)) if not link.pilots or own % link.pilots]
    gains = torch.from_numpy(link.gains(len(x), seed)[rows]).cfloat().flatten().repeat(8)
    channel = npl.channels.Rayleigh("qam", link.levels**2, noise_var=10 ** (-link.snr_db / 10))
    generator = torch.Generator().manual_seed(0)
    sent = torch.randint(2, (len(gains) * channel.layout.bits_per_symbol,), generator=generator)
    y = gains * channel.symbols_for(sent, None)
    y += channel.noise_var**0.5 * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    nats = torch.nn.functional.softplus(
        channel.logits(torch.stack([y, gains], -1)) * (1 - 2 * sent)
    )
    return 1 - nats.mean().item() / np.log(2)


@pytest.mark.parametrize(
    "link",
    [
        STEADY,
        MOVING,
        pytest.param(DMT, marks=LONG),
        pytest.param(replace(MOVING, pilots=0, doppler=0.004), marks=LONG),
        pytest.param(
            replace(STEADY, is_real=True, carrier=0.4, carriers=tuple(range(6, 26))), marks=LONG
        ),
        pytest.param(
            SimulatedOFDM(1024, 72, tuple(range(-150, 150)), 8, 26, 30, ppm=-15), marks=LONG
        ),
    ],
)
def test_it_comes_near_the_receiver_that_is_told_everything(link):
    x = link.symbols(30_000 // len(link.carriers))
    capture = npl.Capture(x, link(x), ofdm=grid_of(link))
    run = start(capture)
    assert run.baseline_rate == pytest.approx(told(link, x), abs=0.02)
    assert "one-tap equaliser" in repr(run)
    assert capture.reading["clock_ppm"] == pytest.approx(link.ppm, abs=25 if link.doppler else 3)
    assert capture.reading["carrier"] == pytest.approx(link.carrier, abs=0.01)
    assert capture.reading["pilots"] == pytest.approx(link.pilots and 1 / link.pilots, abs=0.01)


@pytest.mark.parametrize("gain", [0.5, pytest.param(2, marks=LONG)])
def test_a_step_of_the_gain_in_the_test_part_costs_nothing(gain):
    y = STEADY(x := STEADY.symbols(600))
    y[int(0.86 * len(y)) :] *= gain
    run = start(npl.Capture(x, y, ofdm=grid_of(STEADY)))
    assert run.baseline_rate == pytest.approx(told(STEADY, x), abs=0.02)


def test_steps_of_the_gain_are_told_from_fades_and_dropouts():
    times, random = np.arange(2000), np.random.default_rng(0)
    scatter = random.gamma(100, 0.01, len(times))
    gains = np.select([times < 500, times < 1200], [1, 0.5], 1.5)
    assert np.allclose(symbol_levels(gains**2 * scatter, 0.1), gains, rtol=0.06)
    rays = np.exp(2j * np.pi * (times[:, None] * random.uniform(-0.01, 0.01, 8) + random.random(8)))
    assert (symbol_levels(np.abs(rays.sum(1)) ** 2 * scatter + 0.05, 0.1) == 1).all()
    assert (symbol_levels(np.where(times // 100 == 7, 0.05, 1) * scatter, 0.1) == 1).all()


def test_x_outside_the_training_part_and_the_pilots_changes_nothing():
    y, pilots = MOVING(x := MOVING.symbols(300)), np.arange(6)[:, None].repeat(48, 1) == 0
    is_hidden = (np.arange(300) >= 182) & (np.arange(300) % 6 > 0)
    is_changed = is_hidden[:, None] & (np.arange(48) % 6 == 0)  # too few to look like a lost lock
    other = np.where(is_changed, MOVING.symbols(300, 1), x)
    first, second = (
        npl.Capture(own, y, ofdm=grid_of(MOVING, pilots)).aligned.y for own in (x, other)
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize("form", ["bins", "mirrored", "pairs", "late start", "twice the rate"])
@LONG
def test_y_as_people_store_it(form):
    link, options = replace(STEADY, snr_db=30), {}
    y = link(x := link.symbols(150))
    if form == "twice the rate":
        y, options = replace(link, ppm=-5e5)(x), {"samples_per_symbol": 160}
    forms = {"bins": x * link.gains(150), "mirrored": y.conj(), "pairs": np.c_[y.real, y.imag]}
    y = (forms | {"late start": y[2000:]}).get(form, y)
    assert start(npl.Capture(x, y, ofdm=grid_of(link), **options)).information_rate > 0.98


@pytest.mark.parametrize("link", [STEADY, DMT])
@LONG
def test_a_recording_that_looks_like_ofdm_is_told_so(link):
    with pytest.raises(npl.InputError, match=rf"OFDM\({link.fft_size}, {link.cyclic_prefix}, "):
        npl.Capture(x := link.symbols(300), link(x))


def test_bad_input_names_its_cause():
    y, grid = STEADY(x := STEADY.symbols(60)), grid_of(STEADY)
    for arguments, options, cause in [
        ((x[:, 1:], y), {}, r"expected \[symbols, 48\]"),
        ((x, np.c_[y, y]), {}, "expected one series"),
        ((STEADY.symbols(60, 1), y), {}, "x was not found in y"),
        ((np.fft.fftshift(x, 1), y), {}, "other half's carriers"),
        ((x, 0 * y), {}, "x was not found in y"),
        ((x[:4], y), {}, "training part has 2 OFDM symbol"),
        ((x + np.arange(60)[:, None] / 7, y), {}, "to show a constellation of its own"),
        ((x, np.r_[y, np.nan]), {}, "y is NaN"),
        ((x, y), {"looped": True}, "looped is for a single carrier"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            npl.Capture(*arguments, ofdm=grid, **options)
    for arguments, cause in [((64, 65, [1]), "cyclic_prefix"), ((8, 0, [-1, 7]), "a bin twice")]:
        with pytest.raises(npl.InputError, match=cause):
            npl.OFDM(*arguments)


@pytest.mark.parametrize("link", [replace(STEADY, snr_db=22), MOVING])
@LONG
def test_a_file_crosses_the_link_after_it_has_changed(cli, link):
    np.savez("link.npz", x=(x := link.symbols(400)), y=link(x))
    keys = (
        "channel.ofdm.fft_size=64 channel.ofdm.cyclic_prefix=16 channel.ofdm.carriers=[-24:-1,1:24]"
    )
    brief = "model=neural_trellis model.states=1 trainer.steps=2"
    cli(f"train channel=capture channel.path=link.npz {keys} {brief} out=a").result("a")
    assert Path("a/link.png").exists()
    model = "checkpoint=a/model.safetensors"
    cli(f"design {model} code.n=512 code.k=280 code.design_frames=1000 out=b").result("b")
    Path("file").write_bytes(content := np.random.default_rng(0).bytes(4000))
    common = f"{model} code.path=b/code.json preamble=true"
    cli(f"encode {common} source=file target=x.npy out=c").result("c")
    np.save("y.npy", y := replace(link, carrier=-1.1, ppm=-50)(np.load("x.npy"), seed=4))
    cli(f"decode {common} source=y.npy target=back out=d").result("d")
    assert Path("back").read_bytes() == content

    cli(f"encode {common} source=file target=x.cf32 out=e").result("e")
    assert np.allclose(
        np.fromfile("x.cf32", "c8"), grid_of(link).modulate(np.load("x.npy")), atol=1e-4
    )
    decoder = npl.Decoder(npl.load_code("b/code.json"), npl.load("a/model.safetensors"))
    for part, cause in (y[: len(y) // 2], "it ends after"), (y[len(y) // 2 :], "no whole preamble"):
        np.save("cut.npy", part)
        with pytest.raises(npl.InputError, match=cause):
            npl.decode_file(decoder, "cut.npy", "none", preamble=True)


def test_stored_models_and_version_1_of_the_ofdm_preamble(tmp_path):
    folder = FIXTURES / "receivers-v4"
    model, code = npl.load(folder / "ofdm.safetensors"), npl.load_code(folder / "code.json")
    npl.decode_file(npl.Decoder(code, model), folder / "rx.cf32", tmp_path / "a", preamble=True)
    assert (tmp_path / "a").read_bytes() == b"polar"
    npl.encode_file(code, tmp_path / "a", tmp_path / "tx.npy", preamble=True, model=model)
    assert (np.load(tmp_path / "tx.npy") == np.load(folder / "tx.npz")["x"]).all()
    for name, (y, logits) in json.loads((folder / "expected.json").read_text()).items():
        model, y = npl.load(folder / f"{name}.safetensors"), torch.tensor(y)
        found = npl.equalise(model, torch.view_as_complex(y) if model.layout.is_complex else y)
        torch.testing.assert_close(found, torch.tensor(logits), atol=0.02, rtol=0.02)


@LONG
def test_a_measured_amplifier_whose_bands_have_gains_of_their_own():
    data = np.load(outside_data("amplifier/capture.npz"))
    capture = npl.Capture(data["x"], data["y"], ofdm=npl.OFDM(2560, 0, data["carriers"]))
    assert start(capture).information_rate > 0.98


@LONG
@pytest.mark.filterwarnings("ignore:the recorded bits are biased")
def test_a_shaped_code_crosses_it_too(cli):
    link, law = replace(STEADY, snr_db=26), [0.12, 0.38, 0.38, 0.12]
    x = np.random.default_rng(0).choice([-3, -1, 1, 3], (400, 48, 2), p=law) @ [1, 1j]
    model = start(capture := npl.Capture(x, link(x), ofdm=grid_of(link))).model
    code = npl.design_code(model, capture, 256, 130, frames=400)
    Path("file").write_bytes(content := bytes(range(256)) * 8)
    npl.encode_file(code, "file", "x.npy", preamble=True, model=model)
    np.save("y.npy", link(np.load("x.npy"), seed=2))
    npl.decode_file(npl.Decoder(code, model), "y.npy", "back", preamble=True)
    assert code.is_shaped and Path("back").read_bytes() == content


@pytest.mark.parametrize(("size", "prefix", "pilots"), [(256, 18, 7), (64, 8, 3)])
def test_the_sizes_that_a_refusal_suggests_are_not_those_of_the_pilots(size, prefix, pilots):
    rng, grid = np.random.default_rng(0), npl.OFDM(size, prefix, range(1, size // 2))
    x = rng.choice([-1, 1], (300, len(grid.carriers), 2)) @ [1, 1j]
    x[::pilots] = x[0]
    assert cyclic_prefix_in(Series.of(grid.modulate(x))) == (size, prefix)
