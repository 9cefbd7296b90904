"""Recordings as standards and labs make them, against receivers that know their format."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter, resample_poly, windows
from scipy.special import logsumexp

import neuralpolar as npl
from neuralpolar.links.constellations import label
from neuralpolar.links.modulation_format import label_series
from neuralpolar.links.ofdm.arrangement import arranged
from neuralpolar.links.ofdm.pilots import Cells

LONG = pytest.mark.long
WLAN = [k for k in range(-26, 27) if k]
ECHOES = np.array([0, 0.9, 0.3j, -0.2])


@pytest.fixture
def random():
    return np.random.default_rng(0)


def levels(side):
    return np.arange(1 - side, side, 2) / (2 * (side**2 - 1) / 3) ** 0.5


def qam(random, shape, side):
    return random.choice(levels(side), (*np.atleast_1d(shape), 2)) @ [1, 1j]


def noisy(random, y, variance):
    return y + random.normal(0, (variance / 2) ** 0.5, (*y.shape, 2)) @ [1, 1j]


def gray_rate(x, z, variance, side):
    """That of Gray QAM with a logit for each bit, if z is x in complex noise of this variance."""
    sent, heard = (np.stack([values.real, values.imag]).reshape(2, -1) for values in (x, z))
    logs = -((heard[..., None] - levels(side)) ** 2) / np.broadcast_to(variance, x.shape).reshape(
        -1, 1
    )
    labels = np.arange(side) ^ np.arange(side) >> 1
    true = labels[np.abs(sent[..., None] - levels(side)).argmin(2), None]
    sides = [(labels ^ true) >> bit & 1 == 0 for bit in range(int(side).bit_length() - 1)]
    return 1 + np.mean([logsumexp(logs, 2, side) - logsumexp(logs, 2) for side in sides]) / np.log(
        2
    )


def told(random, x, variance, side):
    """The rate of a receiver that is told the channel, and is left with this noise."""
    return gray_rate(x, x + noisy(random, 0 * x, 1) * np.sqrt(variance), variance, side)


def trained(capture):
    model = npl.models.NeuralTrellis(1, window=0, hidden=8, layers=1)
    return npl.train(capture, model, steps=2, validation_frames=4)


def gains_of(grid):
    return np.fft.fft(ECHOES, grid.fft_size)[list(grid.carriers)]


def over_the_air(random, samples, variance, offset=1e-3):
    y = np.pad(np.convolve(samples, ECHOES), 100)
    return noisy(random, y * np.exp(1j * offset * np.arange(len(y))), variance)


MISHAPS = {
    "slip": lambda y, at: np.r_[y[:at], 1j * y[at:]],
    "lost samples": lambda y, at: np.delete(y, np.s_[at : at + 777]),
    "gap": lambda y, at: np.insert(y, at, np.zeros(9001)),
}


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("share", [pytest.param(0.7, marks=LONG), 0.87])
def test_a_single_carrier_regains_its_lock_in_any_part(random, mishap, share):
    x = qam(random, 24_000, 4)
    y = resample_poly(x, 2, 1) * np.exp(0.01j * np.arange(48_000))
    capture = npl.Capture(x, noisy(random, MISHAPS[mishap](y, int(share * len(y))), 0.1))
    assert 0 < capture.reading["left_out"] < 0.06 and "left out" in str(capture)
    assert trained(capture).information_rate > told(random, x, 0.053, 4) - 0.02


@pytest.mark.parametrize("mishap", MISHAPS)
def test_ofdm_regains_its_lock(random, mishap):
    grid, x = npl.OFDM(64, 16, WLAN), qam(random, (700, 52), 4)
    y = MISHAPS[mishap](over_the_air(random, grid.modulate(x), 0), 48_000)
    capture = npl.Capture(x, noisy(random, y, 0.04), ofdm=grid)
    assert 0 < capture.reading["left_out"] < 0.08
    assert (
        trained(capture).information_rate
        > told(random, x, 0.04 / abs(gains_of(grid)) ** 2, 4) - 0.02
    )


def sent_through(link, run, capture, tmp_path, suffix):
    code = npl.design_code(run.model, capture, 256, 128, frames=300)
    (tmp_path / "file").write_bytes(content := bytes(range(256)) * 3)
    npl.save(run.model, tmp_path / "model.safetensors")
    model, sent = npl.load(tmp_path / "model.safetensors"), tmp_path / f"sent{suffix}"
    npl.encode_file(code, tmp_path / "file", sent, preamble=True, model=model)
    np.save(tmp_path / "y.npy", link(np.load(sent) if suffix == ".npy" else np.fromfile(sent, "F")))
    npl.decode_file(npl.Decoder(code, model), tmp_path / "y.npy", tmp_path / "back", preamble=True)
    return (tmp_path / "back").read_bytes() == content


def test_bit_loading_with_a_power_for_each_carrier(random, tmp_path):
    grid = npl.OFDM(64, 16, WLAN)
    sides = np.array([2, 4, 8])[np.searchsorted([0.8, 1.05], abs(gains_of(grid)))]
    sizes = random.uniform(0.8, 1.2, 52)
    x = np.stack([qam(random, 500, side) for side in sides], 1)

    def link(cells):
        return over_the_air(random, grid.modulate(cells), 0.025)

    run = trained(capture := npl.Capture(x * sizes, link(x * sizes), ofdm=grid))
    variances, bits = 0.025 / abs(sizes * gains_of(grid)) ** 2, 2 * np.log2(sides)
    rates = [told(random, *carrier) for carrier in zip(x.T, variances, sides, strict=True)]
    assert capture.reading["bits_per_symbol"] == pytest.approx(bits.mean())
    assert run.information_rate == pytest.approx(np.average(rates, weights=bits), abs=0.02)
    assert sent_through(link, run, capture, tmp_path, ".npy")


def test_constellations_that_alternate_from_symbol_to_symbol(random):
    grid, x = npl.OFDM(64, 16, WLAN), qam(random, (400, 52), 4)
    x[::2] = qam(random, (200, 52), 2)
    capture = npl.Capture(x, over_the_air(random, grid.modulate(x), 0.003), ofdm=grid)
    assert capture.reading["bits_per_symbol"] == 3 and trained(capture).information_rate > 0.99


@LONG
@pytest.mark.parametrize(
    ("sides", "variance", "keys"),
    [((2, 4), 0.1, {"samples_per_symbol": 2}), ((8, 4), 0.04, {})],
)
def test_two_constellations_that_alternate_on_one_carrier(random, sides, variance, keys):
    halves = [qam(random, 16_000, side) for side in sides]
    x = np.stack(halves, 1).ravel()[:-1]
    y = np.pad(resample_poly(x, 2, 1), 300)
    capture = npl.Capture(
        x, noisy(random, y * np.exp(0.003j * np.arange(len(y))), variance), **keys
    )
    rates = [
        gray_rate(half, noisy(random, half, variance / 2), variance / 2, side)
        for half, side in zip(halves, sides, strict=True)
    ]
    assert "alternate" in str(capture)
    told = np.average(rates, weights=np.log2(sides))
    assert trained(capture).information_rate == pytest.approx(told, abs=0.02)


@pytest.mark.parametrize("form", ["alternating", "turning", "pilots"])
def test_x_as_two_real_columns_is_read_as_its_complex_points_are(random, form):
    x = qam(random, 4000, 2 if form == "turning" else 4)
    if form == "turning":
        x *= np.exp(0.25j * np.pi * np.arange(4000))
    else:
        places = slice(None, None, 2 if form == "alternating" else 10)
        x[places] = qam(random, 4000, 2)[places]
    points, columns = (label_series(sent, None) for sent in (x, np.c_[x.real, x.imag]))
    assert columns.bits_per_symbol == {"alternating": 6, "turning": 2, "pilots": 4}[form]
    assert np.array_equal(columns.bits, points.bits)


def polarisations(random, x, turn):
    """As an oscilloscope's four channels record them."""
    y = np.pad(x @ [[0.8, 0.6j], [0.6j, 0.8]], ((50, 50), (0, 0)))
    return noisy(random, y * np.exp(1j * turn * np.arange(len(y)))[:, None], 0.05).view(float)


@LONG
@pytest.mark.parametrize("kind", [float, complex])
def test_two_polarisations_as_four_real_columns(random, kind, tmp_path):
    x, sent = qam(random, (2, 20_000, 2), 4)
    run = trained(npl.Capture(x.view(kind), polarisations(random, x, 0.002)))
    told = gray_rate(x, noisy(random, x, 0.05), 0.05, 4)
    assert run.information_rate == pytest.approx(told, abs=0.02)
    still = npl.Capture(sent.view(kind), polarisations(random, sent, 0))
    still = pickle.loads(pickle.dumps(still))
    code = npl.design_code(run.model, still, 256, 150)
    assert npl.simulate(npl.Decoder(code, run.model), still).fer < 0.02
    file, tx, rx, back = (tmp_path / name for name in ("a.bin", "tx.npy", "rx.npy", "b.bin"))
    file.write_bytes(random.bytes(900))
    npl.encode_file(code, file, tx, model=run.model, preamble=True)
    np.save(rx, polarisations(random, np.load(tx), -0.001))
    npl.decode_file(npl.Decoder(code, run.model), rx, back, preamble=True)
    assert back.read_bytes() == file.read_bytes()


def all_bins(cells):
    return np.fft.fft(npl.OFDM(64, 0, WLAN).modulate(cells).reshape(-1, 64), norm="ortho").round(9)


OFDM_FORMS = {
    "one series": np.ravel,
    "one column": lambda cells: cells.reshape(-1, 1),
    "a column a symbol": np.transpose,
    "I and Q": lambda cells: np.stack([cells.real, cells.imag], -1),
    "all bins": all_bins,
    "all bins, shifted, in columns": lambda cells: np.fft.fftshift(all_bins(cells), 1).T,
}


@pytest.mark.parametrize("form", OFDM_FORMS.values(), ids=OFDM_FORMS)
def test_ofdm_cells_give_the_same_in_any_form(random, form):
    grid, x = npl.OFDM(64, 16, WLAN), qam(random, (100, 52), 4)
    samples, bins = grid.modulate(x), noisy(random, x, 0.01)
    for heard, plain in (
        (samples, samples),
        (samples.reshape(-1, 80).T, samples),
        (form(bins), bins),
    ):
        sent, received, packet = arranged(form(x), heard, grid)
        assert np.allclose(sent, x) and np.allclose(received, plain) and not packet


def test_ofdm_cells_as_symbol_numbers_are_refused(random):
    numbers = random.integers(16, size=(100, 52))
    bins = levels(4)[numbers // 4] + 1j * levels(4)[numbers % 4]
    with pytest.raises(npl.InputError, match="not their numbers"):
        npl.Capture(numbers, bins, ofdm=npl.OFDM(64, 16, WLAN))


@pytest.mark.parametrize("small", range(8, 40, 4))
def test_carriers_that_are_loaded_with_qpsk_are_no_header(random, small):
    x = np.c_[qam(random, (400, small), 2), qam(random, (400, 128 - small), 8)]
    assert Cells.of(npl.OFDM(256, 16, range(128)), x, 240, 0).is_data.all()


def test_ofdm_cells_without_data_are_refused(random):
    x = qam(random, (40, 1, 52), 4)  # the first symbol of a packet counts as a pilot
    with pytest.raises(npl.InputError, match="no data"):
        npl.Capture(x, x, ofdm=npl.OFDM(64, 16, WLAN))


def test_a_few_packets_show_their_pilots(random):
    x, is_pilot = qam(random, (5 * 30, 52), 4), np.isin(WLAN, [-21, -7, 7, 21])
    x[:, is_pilot] = 1
    cells = Cells.of(npl.OFDM(64, 16, WLAN), x, 90, 30)
    assert np.array_equal(cells.is_data[1], ~is_pilot) and cells.loading.width == 4


def test_pilots_whose_signs_change_do_not_count(random):
    grid, x = npl.OFDM(64, 16, WLAN), qam(random, (200, 52), 4)
    x[:, [5, 19, 32, 46]] = random.choice([-1, 1], (200, 1)) * [1, 1, 1, -1]
    reading = npl.Capture(x, over_the_air(random, grid.modulate(x), 0.01), ofdm=grid).reading
    assert (reading["bits_per_symbol"], reading["pilots"]) == (4, pytest.approx(4 / 52))


def test_a_constellation_that_turns(random, tmp_path):
    x = (still := qam(random, 12_000, 2)) * np.exp(0.25j * np.pi * np.arange(12_000))

    def link(symbols):
        return noisy(random, np.pad(resample_poly(symbols, 4, 1), 300) * np.exp(0.5j), 0.6)

    run = trained(capture := npl.Capture(x, link(x)))
    assert capture.reading["bits_per_symbol"] == 2 and abs(capture.reading["carrier"]) < 1e-4
    assert run.information_rate > told(random, still, 0.16, 2) - 0.02
    assert sent_through(link, run, capture, tmp_path, ".npy")


@pytest.mark.parametrize(("period", "size"), [(20, 1), pytest.param(32, 1.8**0.5, marks=LONG)])
def test_pilots_on_a_single_carrier_do_not_count(random, period, size):
    x = qam(random, 16_000, 4)
    x[3::period] = size * qam(random, len(x) // period, 2)
    capture = npl.Capture(x, noisy(random, np.pad(resample_poly(x, 2, 1), 400), 0.08))
    reading = capture.reading
    assert (reading["bits_per_symbol"], reading["pilots"], reading["turn"]) == (4, 1 / period, 0)
    assert trained(capture).information_rate > told(random, x[::period], 0.043, 4) - 0.02


@pytest.mark.parametrize("shape", [(-1,), pytest.param((20, -1), marks=LONG)])
def test_a_header_with_points_of_its_own_does_not_count(random, shape):
    x = qam(random, (20, 600), 4)
    x[:, :60] = qam(random, 60, 2)
    capture = npl.Capture(x.reshape(shape), noisy(random, x, 0.04).reshape(shape))
    assert (capture.reading["bits_per_symbol"], capture.reading["merged_within"]) == (4, 0)
    assert capture.reading["pilots"] == pytest.approx(0.1, abs=0.01)
    assert trained(capture).information_rate > told(random, x[:, 60:], 0.04, 4) - 0.02


def psk(count, offset=0.5):
    return np.exp(2j * np.pi * (np.arange(count) + offset) / count)


def square(side):
    return np.add.outer(levels(side), 1j * levels(side)).ravel()


def drawn(random, points, steepness, count=20_000):
    odds = np.exp(-steepness * np.abs(points) ** 2 / np.mean(np.abs(points) ** 2))
    return random.choice(points, count, p=odds / odds.sum())


TIMES = np.arange(20_000)
UNEVEN_PLACES = {
    "a spacing that restarts with each frame": TIMES % 6001 % 16 == 0,
    "a few short headers": TIMES % 5000 < 5,
    "anywhere": np.random.default_rng(1).random(20_000) < 0.05,
}
DATA_AND_PILOTS = {
    "16-QAM and QPSK": (square(4), 0, psk(4)),
    "16-QAM and nulls": (square(4), 0, [0]),
    "shaped 64-QAM and BPSK": (square(8), 1, [-1, 1]),
    "256-QAM and QPSK": (square(16), 0, psk(4)),
    "QPSK and stronger QPSK": (psk(4), 0, 1.4 * psk(4)),
    "8-PSK and QPSK": (psk(8), 0, psk(4)),
    "16-APSK and one point": (np.r_[0.42 * psk(4), 1.13 * psk(12)], 0, [1]),
    "PAM-4 and NRZ": ([-3, -1, 1, 3], 0, [-2.2, 2.2]),
}


@pytest.mark.parametrize("is_pilot", UNEVEN_PLACES.values(), ids=UNEVEN_PLACES)
@pytest.mark.parametrize("kind", DATA_AND_PILOTS)
def test_pilots_with_points_of_their_own_are_found_at_uneven_places(random, kind, is_pilot):
    points, steepness, pilots = DATA_AND_PILOTS[kind]
    x = np.where(is_pilot, random.choice(pilots, 20_000), drawn(random, points, steepness))
    sent = label_series(x, None)
    assert (2**sent.width, sent.merged, sent.turn) == (len(points), 0, 0)
    assert np.array_equal(sent.is_pilot, is_pilot)
    assert np.array_equal(sent.alphabet[0, sent.labels[~is_pilot, 0]], x[~is_pilot])


def test_pilots_at_uneven_places_cost_no_rate(random):
    x, is_pilot = qam(random, 20_000, 4), UNEVEN_PLACES["anywhere"]
    x[is_pilot] = qam(random, is_pilot.sum(), 2)
    capture = npl.Capture(x, noisy(random, np.pad(resample_poly(x, 2, 1), 400), 0.08))
    assert trained(capture).information_rate > told(random, x[~is_pilot], 0.043, 4) - 0.02


@pytest.mark.parametrize(
    ("points", "steepness"),
    [
        *((np.arange(1 - count, count, 2), 0.5) for count in (3, 5, 6, 9)),
        (np.arange(5) ** 2, 0),
        (square(6), 1),
        (np.r_[psk(4), 2.7 * psk(12)], 1),
        (np.r_[psk(8), 2 * psk(8, 0)], 1),
    ],
)
def test_the_points_of_one_constellation_are_no_pilots(random, points, steepness):
    assert not label_series(drawn(random, points, steepness), None).is_pilot.any()


def test_a_level_that_is_predistorted_after_one_symbol_is_no_pilot(random):
    levels = random.choice([-3.0, -1, 1, 3], 20_000)
    sent = label_series(levels + 0.2 * (levels == 3) * (np.roll(levels, 1) == -3), None)
    assert not sent.is_pilot.any() and np.array_equal(sent.bits, label_series(levels, None).bits)


GAPS = {
    "a few at the ends": lambda x: np.pad(x, 3),
    "many before": lambda x: np.pad(x, (2 * len(x), 0)),
    "many after": lambda x: np.pad(x, (0, len(x))),
    "short guards": lambda x: np.pad(x.reshape(-1, 500), ((0, 0), (0, 4))).ravel(),
    "half of the time": lambda x: np.pad(x.reshape(-1, 500), ((0, 0), (0, 500))).ravel(),
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("points", [[-1, 1], [-3, -1, 1, 3], square(4)])
def test_runs_of_zeros_in_x_are_gaps(random, gaps, points):
    data = random.choice(points, 5000)
    sent = label_series(x := GAPS[gaps](data), None)
    assert np.array_equal(sent.is_pilot, x == 0)
    assert np.array_equal(sent.bits[x != 0], label_series(data, None).bits)


@pytest.mark.parametrize(
    ("gaps", "loops"), [pytest.param("many before", 1, marks=LONG), ("many after", 3)]
)
def test_gaps_cost_no_rate_and_leave_each_part_its_share(random, gaps, loops):
    x = GAPS[gaps](data := qam(random, 8000, 4))
    y = np.pad(resample_poly(np.tile(x, loops), 2, 1), 300)
    capture = npl.Capture(x, noisy(random, y, 0.08))
    assert len(capture.parts.test.x) == pytest.approx(1600 * loops, rel=0.1)
    assert trained(capture).information_rate > told(random, data, 0.043, 4) - 0.02


def test_bits_that_end_in_idle_fill_leave_each_part_its_share(random):
    x = np.pad(random.integers(2, size=10_000), (0, 5000))
    capture = npl.Capture(x, 1 - 2 * x + random.normal(size=len(x)))
    assert len(capture.parts.test.x) == pytest.approx(2000, rel=0.02)


@pytest.mark.parametrize("pulse", [[1, 1, 1], [1, 0, 0], [0, 1, 1, 0]])
@pytest.mark.parametrize("start", [0, 1])
def test_an_x_with_several_rows_a_symbol_gives_the_same_as_its_symbols(random, pulse, start):
    x = np.kron(symbols := qam(random, 3000, 4), pulse)
    y = noisy(random, np.pad(x, 50), 0.02)
    capture, clean = npl.Capture(x[start:], y), npl.Capture(symbols, y)
    assert f"x has {len(pulse)} rows for each symbol" in str(capture)
    assert np.array_equal(capture.parts.test.x[-500:], clean.parts.test.x[-500:])
    assert capture.reading["samples_per_symbol"] == pytest.approx(len(pulse), abs=1e-3)


def test_stripes_of_zeros_between_other_stripes_are_no_gaps():
    assert not label_series(np.arange(4096) // 5 % 4, None).is_pilot.any()


def test_gaps_between_constellations_that_alternate_are_refused(random):
    x = np.pad(np.c_[qam(random, 2000, 2), qam(random, 2000, 4)].ravel(), 20)
    with pytest.raises(npl.InputError, match="rows of zeros"):
        npl.Capture(x, x)


HEADERS = {
    "QPSK": lambda random: qam(random, 300, 2),
    "Barker": lambda random: np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]),
    "Zadoff-Chu": lambda random: np.exp(-25j * np.pi * np.arange(139) * np.arange(1, 140) / 139),
    "partly the data's": lambda random: np.c_[qam(random, 50, 2), qam(random, 50, 4)].ravel(),
}


@pytest.mark.parametrize("kind", HEADERS)
@pytest.mark.parametrize("starts", [[0], [0, 5000, 10_000], [700, 1900, 2500, 9000, 14_444]])
@pytest.mark.parametrize("streams", [1, 2])
def test_headers_are_found_however_few_and_wherever_they_lie(random, kind, starts, streams):
    data, header = qam(random, (15_000, streams), 4), HEADERS[kind](random)
    x, is_header = data.copy(), np.zeros(len(data), bool)
    for start in starts:
        x[start : start + len(header)], is_header[start : start + len(header)] = header[:, None], 1
    sent = label_series(x, None)
    assert (sent.width, sent.merged) == (4, 0)
    assert np.sum(sent.is_pilot != is_header) <= len(starts)  # it may end with a data point
    assert np.array_equal(sent.bits[~is_header], label_series(data, None).bits[~is_header])


@pytest.mark.parametrize("start", [0, 4, 9])
@pytest.mark.parametrize(
    "points", [[-3, -1, 1, 3], [0, 1, 2, 3], np.add.outer(levels(4), 1j * levels(4)).ravel()]
)
def test_a_training_sequence_of_the_outermost_points_is_a_header(random, start, points):
    x, is_header = random.choice(points, 20_000), np.arange(20_000) // 2000 == start
    sizes = np.abs(points - np.mean(points))
    x[is_header] = random.choice(np.compress(sizes > 0.99 * sizes.max(), points), 2000)
    sent = label_series(x, None)
    assert sent.is_pilot[is_header].all() and sent.is_pilot.sum() < 2020
    assert np.array_equal(sent.alphabet[0, sent.labels[:, 0]], x)


def test_two_polarisations_have_pilots_and_a_training_sequence(random):
    x, is_known = qam(random, (16_000, 2), 4), np.arange(16_000) % 32 == 0
    is_known[:200] = True
    x[is_known] = qam(random, (is_known.sum(), 2), 2)
    sent = label_series(x, None)
    assert (sent.width, sent.merged) == (4, 0) and np.array_equal(sent.is_pilot, is_known)


@pytest.mark.parametrize("side", [4, 8, 16])
@pytest.mark.parametrize("steepness", [0, 1, 3])
def test_the_rare_points_of_a_shaped_constellation_are_no_header(random, side, steepness):
    levels = np.linspace(-1, 1, side)
    odds = np.exp(-steepness * levels**2)
    x = random.choice(levels, (100_000, 2), p=odds / odds.sum()) @ [1, 1j]
    assert not label_series(x, None).is_pilot.any()


@pytest.mark.parametrize("frames", [2, 40])
@pytest.mark.parametrize("carriers", [None, WLAN])
def test_a_constellation_that_changes_along_x_is_refused(random, frames, carriers):
    sides = random.permutation(np.resize([2, 4], frames))
    x = np.concatenate([qam(random, 52 * 400 // frames, side) for side in sides])
    with pytest.raises(npl.InputError, match="changes between constellations"):
        npl.Capture(x, x, ofdm=carriers and npl.OFDM(64, 16, carriers))


@pytest.mark.parametrize("sides", [(4, 8), (2, 8), (2, 4, 8), (8, 16)])
def test_constellations_that_follow_each_other_are_not_merged(random, sides):
    x = np.concatenate([qam(random, 4000, side) for side in 3 * sides])
    with pytest.raises(npl.InputError, match="changes between constellations"):
        label_series(x, None)


def test_idle_fill_is_no_change_of_constellation(random):
    x = np.r_[random.integers(6, size=7000), np.full(6000, 5), random.integers(6, size=7000)]
    assert label_series(2 * x - 5, None).width == 3


@pytest.mark.parametrize("taps", [[0.15, 1, 0.15], [0.1, 1, 0.1j]])
def test_few_levels_from_a_strong_pre_emphasis_are_merged(random, taps):
    signs = random.choice([-1, 1], 20_000)
    x = sum(tap * np.roll(signs, lag) for lag, tap in enumerate(taps, -1))
    assert np.array_equal(label_series(x, None).bits[:, 0], signs < 0)


OFDM_PILOTS = {
    "none": np.zeros((1, 52), bool),
    "carriers": np.isin(WLAN, [-21, -7, 7, 21])[None],
    "scattered": np.arange(4 * 52).reshape(4, 52) % 14 == 3,
    "symbols": np.arange(7)[:, None].repeat(52, 1) == 2,
}


@pytest.mark.parametrize("pilots", OFDM_PILOTS)
@pytest.mark.parametrize("rows", [[0, 1], [0, 77, 160, 301]])
@pytest.mark.parametrize("kind", ["BPSK", "Zadoff-Chu", "Schmidl-Cox"])
def test_ofdm_symbols_with_points_of_their_own_are_headers(random, pilots, rows, kind):
    mask, signs = OFDM_PILOTS[pilots], random.choice([-1, 1], 52)
    x = np.where(is_pilot := np.resize(mask, (400, 52)), signs, qam(random, (400, 52), 4))
    x[rows], is_pilot[rows] = (
        {
            "BPSK": random.choice([-1, 1], 52),
            "Zadoff-Chu": np.exp(-7j * np.pi * np.arange(52) ** 2 / 52),
            "Schmidl-Cox": 2**0.5 * qam(random, 52, 2) * (np.arange(52) % 2),
        }[kind],
        True,
    )
    cells = Cells.of(npl.OFDM(64, 16, WLAN), x, 240, 0)
    assert np.array_equal(cells.is_data, ~is_pilot) and np.array_equal(cells.pilots, signs * mask)
    assert np.allclose(cells.loading.label_points[cells.numbers][~is_pilot], x[~is_pilot])


@pytest.mark.parametrize("period", [26, 101, 400])
@pytest.mark.parametrize("points", [psk(4), [-4 / 3, 4 / 3], [1]])
def test_ofdm_pilots_with_points_of_their_own_are_found_at_any_places(random, period, points):
    is_pilot = np.resize(random.random((period, 52)) < 0.06, (400, 52))
    x = np.where(is_pilot, random.choice(points, (400, 52)), qam(random, (400, 52), 4))
    cells = Cells.of(npl.OFDM(64, 16, WLAN), x, 240, 0)
    assert np.array_equal(cells.is_data, ~is_pilot)
    assert np.allclose(cells.loading.label_points[cells.numbers][~is_pilot], x[~is_pilot])


EMPTY_CELLS = {
    "before": np.arange(600)[:, None] < 300,
    "after": np.arange(600)[:, None] >= 400,
    "every other frame": np.arange(600)[:, None] % 70 >= 40,
    "blocks that are not allotted": np.kron(
        np.random.default_rng(1).random((60, 4)) < 0.3, np.ones((10, 13), bool)
    ),
}


@pytest.mark.parametrize("is_empty", EMPTY_CELLS.values(), ids=EMPTY_CELLS)
@pytest.mark.parametrize("is_raw", [True, pytest.param(False, marks=LONG)])
def test_empty_ofdm_cells_cost_no_rate(random, is_empty, is_raw):
    grid, x = npl.OFDM(64, 16, WLAN), qam(random, (600, 52), 4) * ~is_empty
    bins = noisy(random, x * gains_of(grid) * np.exp(0.01j * np.arange(600))[:, None], 0.04)
    y = over_the_air(random, grid.modulate(x), 0.04) if is_raw else bins
    capture = npl.Capture(noisy(random, x, 1e-30), y, ofdm=grid)
    assert (capture.reading["symbols"], capture.reading["left_out"]) == (np.count_nonzero(x), 0)
    rows, carriers = (places[-len(capture.parts.test.x) :] for places in x.nonzero())
    usual = told(random, x[rows, carriers], 0.04 / abs(gains_of(grid)[carriers]) ** 2, 4)
    assert trained(capture).information_rate == pytest.approx(usual, abs=0.02)


def test_a_model_is_not_tested_on_bins_that_it_has_seen_after_empty_rows(random):
    grid, x = npl.OFDM(64, 16, WLAN), np.pad(qam(random, (200, 52), 2), ((400, 0), (0, 0)))
    seen = npl.Capture(x, y := noisy(random, x, 0.1), ofdm=grid).provenance()
    with pytest.raises(npl.InputError, match="trained on samples"):
        npl.Capture(x[400:500], y[400:500], ofdm=grid).check_unseen_by("it", seen)


@LONG
def test_a_preamble_costs_an_ofdm_link_nothing_and_a_file_crosses_it(random, tmp_path):
    grid, x = npl.OFDM(64, 16, WLAN), qam(random, (400, 52), 4)
    x[:, [5, 19, 32, 46]], x[:, 30] = [1, 1, 1, -1], 0
    plain = trained(npl.Capture(x, over_the_air(random, grid.modulate(x), 0.03), ofdm=grid))
    x[:2] = np.exp(-7j * np.pi * np.arange(52) ** 2 / 52)
    capture = npl.Capture(x, over_the_air(random, grid.modulate(x), 0.03), ofdm=grid)
    run = trained(capture)
    assert run.information_rate == pytest.approx(plain.information_rate, abs=0.02)
    assert sent_through(lambda y: over_the_air(random, y, 0.03), run, capture, tmp_path, ".cf32")


def test_points_that_follow_each_other_freely_are_not_merged(random):
    x = np.where(random.random(20_000) < 0.05, qam(random, 20_000, 2), qam(random, 20_000, 4))
    sent = label(x)
    assert np.allclose(sent.alphabet[0, sent.labels[:, 0]], x)


@pytest.mark.parametrize(
    "points",
    [
        (levels(2)[:, None] + 1j * levels(2)).ravel(),
        pytest.param(np.exp(0.25j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5])), marks=LONG),
        pytest.param((levels(4)[:, None] + 1j * levels(4)).ravel(), marks=LONG),
    ],
)
def test_the_bytes_that_went_into_a_mapper(random, points):
    """Single bits match y too, at a half or a third of the true period."""
    x, width = random.integers(256, size=1500, dtype=np.uint8), len(points).bit_length() - 1
    sent = points[np.unpackbits(x).reshape(-1, width) @ 2 ** np.arange(width)[::-1]]
    y = noisy(random, np.pad(resample_poly(sent, 4, 1), 500), 0.03)
    capture = npl.Capture(x.astype(int) if width == 3 else x, y)
    assert capture.reading["bits_per_symbol"] == width and trained(capture).information_rate > 0.98


@pytest.mark.parametrize("jitter", [0, pytest.param(300, marks=LONG)])
def test_short_rows_of_a_chemical_sensor(random, jitter):
    """Each 1 is a puff with a slow tail, each row has its own baseline, and it saturates."""
    x, times = random.integers(2, size=(40, 100)), np.arange(1760) / 88
    puffs = np.pad(np.kron(x, np.arange(88) == 0), ((0, 0), (1500, 1500)))
    puffs = [np.roll(row, random.integers(-jitter, jitter + 1)) for row in puffs]
    y = lfilter((1 - np.exp(-2 * times)) * np.exp(-times / 2), 1, puffs)
    y = np.sqrt(y + 0.3) + random.normal(1, 0.3, (40, 1)) + random.normal(0, 0.02, y.shape)
    capture = npl.Capture(x, y)
    assert capture.reading["samples_per_symbol"] == pytest.approx(88, abs=0.4)
    assert trained(capture).information_rate > 0.9


def test_a_list_of_prefixes(random, tmp_path):
    grid, x = npl.OFDM(128, [12] + [9] * 6, range(-36, 36)), qam(random, (210, 72), 4)
    symbols = np.fft.ifft(np.roll(np.pad(x, ((0, 0), (0, 56))), -36, 1), norm="ortho")
    samples = np.concatenate(
        [row[-(9 if i % 7 else 12) :].tolist() + row.tolist() for i, row in enumerate(symbols)]
    )
    assert np.allclose(grid.modulate(x), samples)
    run = trained(capture := npl.Capture(x, y := over_the_air(random, samples, 0.04), ofdm=grid))
    assert run.information_rate > told(random, x, 0.04 / abs(gains_of(grid)) ** 2, 4) - 0.02
    assert sent_through(
        lambda sent: over_the_air(random, sent, 0.04), run, capture, tmp_path, ".cf32"
    )
    with pytest.raises(npl.InputError, match=r"137\.4\d* samples apart.*prefix"):
        npl.Capture(x, y, ofdm=npl.OFDM(128, 9, grid.carriers))


def test_packets_with_their_own_start_carrier_and_echoes(random):
    """x lacks the preamble. Wi-Fi's receiver takes the gains from that, and is told the rest."""
    grid, x, training = (
        npl.OFDM(64, 16, WLAN),
        qam(random, (60, 12, 52), 4),
        qam(random, (2, 52), 2),
    )
    echoes = noisy(random, np.zeros((60, 4)), 1) * [0.8, 0.4, 0.3, 0.2] + [0.6, 0, 0, 0]
    echoes /= np.linalg.norm(echoes, axis=1, keepdims=True)
    rows = [
        np.convolve(grid.modulate(np.r_[training, cells]), taps)
        for cells, taps in zip(x, echoes, strict=True)
    ]
    y = np.stack([np.roll(np.pad(row, 80), random.integers(-70, 70)) for row in rows])
    y = y * np.exp(1j * random.uniform(-0.03, 0.03, (60, 1)) * np.arange(y.shape[1]))
    capture = npl.Capture(x, noisy(random, y, 0.03), ofdm=grid)
    gains = np.fft.fft(echoes, 64)[48:, None, WLAN]
    estimates = noisy(random, gains, 0.03 / 2)
    z = noisy(random, gains * x[48:], 0.03) / estimates
    usual = gray_rate(x[48:], z, 0.045 / abs(estimates) ** 2, 4)
    assert capture.reading["bursts"] == 60 and trained(capture).information_rate > usual - 0.02


@pytest.mark.parametrize("is_raw", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_clock_offset_in_a_noisy_room(random, is_raw):
    grid, x = npl.OFDM(1024, 512, range(40, 300)), qam(random, (160, 260), 2)
    room = random.normal(size=450) * np.exp(-np.arange(450) / 120)
    gains = np.fft.rfft(room := room / np.linalg.norm(room), 1024)[40:300]
    if is_raw:
        fine = resample_poly(np.pad(np.convolve(2 * grid.modulate(x).real, room), 999), 16, 1)
        y = np.interp(np.arange(0, len(fine), 16 * (1 + 4e-5)), np.arange(len(fine)), fine)
        y = y + random.normal(0, 0.3**0.5, len(y))
    else:
        turns = np.outer(np.arange(160) * 1536 * 4e-5, grid.carriers) / 1024
        y = noisy(random, x * gains * np.exp(2j * np.pi * turns), 0.3)
    rate = trained(npl.Capture(x, y, ofdm=grid)).information_rate
    assert rate > told(random, x, 0.3 / abs(gains) ** 2, 2) - 0.02


def test_among_strong_senders_the_baseline_is_least_squares(random):
    x = qam(random, (8000, 6), 4)
    y = noisy(random, x * [1, 5, 5, 5, 5, 5] @ noisy(random, np.zeros((6, 12)), 1), 0.4)
    z = y @ np.linalg.lstsq(y[:4800], x[:4800, 0], rcond=None)[0]
    z /= np.mean(z * x[:, 0].conj())
    plain = gray_rate(x[6400:, 0], z[6400:], np.var(z - x[:, 0]), 4)
    assert 0.8 < plain < trained(npl.Capture(x[:, 0], y)).baseline_rate + 0.01


@LONG
def test_a_weak_sender_is_found_among_strong_ones_with_a_delay_and_a_carrier(random):
    x, mixing = qam(random, (20_000, 4), 4), noisy(random, np.zeros((4, 8)), 1)
    y = noisy(random, x * [1, 6, 6, 6] @ mixing, 0.2) * np.exp(0.002j * np.arange(20_000))[:, None]
    capture = npl.Capture(x[:, 0], np.pad(y, ((37, 0), (0, 0))))
    zero_forcing = 0.2 * np.linalg.inv(mixing @ mixing.conj().T)[0, 0].real
    assert trained(capture).information_rate > told(random, x[:, 0], zero_forcing, 4) - 0.02


def test_a_model_is_not_tested_on_the_antennas_samples_that_it_has_seen(random):
    x = qam(random, 3000, 2)
    y = noisy(random, x[:, None] * np.ones(6), 0.5)
    capture = npl.Capture(x, y, track=False)
    assert capture.reading["samples_per_symbol"] == 1
    with pytest.raises(npl.InputError, match="trained on samples"):
        npl.Capture(x[:1500], y[:1500], track=False).check_unseen_by("it", capture.provenance())


@LONG
def test_polarisations_that_turn(random, tmp_path):
    def link(x):
        angle = 0.6 + 1e-4 * np.arange(len(x))[:, None]
        y = np.cos(angle) * x + np.sin(angle) * x[:, ::-1] * [1, -1]
        return noisy(random, np.pad(resample_poly(y, 2, 1), ((200, 200), (0, 0))), 0.08)

    run = trained(capture := npl.Capture(x := qam(random, (16_000, 2), 4), link(x)))
    assert run.information_rate > told(random, x, 0.043, 4) - 0.02
    assert sent_through(link, run, capture, tmp_path, ".npy")


@pytest.mark.parametrize(("dtype", "delay"), [(np.uint8, 0), (int, 19)])
def test_bytes_on_both_sides_are_bits(random, dtype, delay):
    x = random.integers(2, size=40_000)
    y = np.roll(x, delay) ^ (random.random(len(x)) < 0.11)
    sides = (np.packbits(bits).astype(dtype) for bits in (x, y))
    assert trained(npl.Capture(*sides)).information_rate == pytest.approx(0.5, abs=0.03)


def test_soft_bits_as_unsigned_bytes(random, tmp_path):
    decoder = npl.Decoder(npl.PolarCode(32, [15, 23, 27, 29, 30, 31]), npl.models.LLR())
    x = decoder.code.encode(messages := random.integers(2, size=(30, 6))).numpy()
    soft = random.normal(98 + 60 * x, 20).clip(0, 255).astype(np.uint8)
    soft.tofile(tmp_path / "soft.u8")
    npl.decode_file(decoder, tmp_path / "soft.u8", tmp_path / "back.npy")
    assert (np.load(tmp_path / "back.npy") == messages).all()
    with pytest.raises(npl.InputError, match="subtract 128"):
        decoder(soft)


def test_reads_with_primers_are_refused(random, tmp_path):
    strands = ["".join(letters) for letters in random.choice(list("ACGT"), (9, 60))]
    (tmp_path / "x.txt").write_text("\n".join(strands))
    (tmp_path / "y.txt").write_text("".join(f"===\nACGGTCATTGCAAGCT{s}\n" for s in strands))
    with pytest.raises(npl.InputError, match=r"16 letters longer.*ACGGTCAT"):
        npl.Reads.read(tmp_path / "x.txt", tmp_path / "y.txt")


def faulty(random, fault):
    x = qam(random, 12_000, 2)
    y = resample_poly(x, 2, 1)
    if fault == "differential":
        x = random.integers(2, size=24_000)
        y = resample_poly(1j ** (x.reshape(-1, 2) @ [2, 1]).cumsum(), 4, 1)
    elif fault == "frequency modulation":
        x, pulse = random.integers(2, size=9000), windows.gaussian(31, 2)
        y = np.exp(0.3j * np.convolve((2 * x - 1).repeat(5), pulse / pulse.sum()).cumsum())
    elif fault == "dispersion":
        y = np.pad(resample_poly(x := qam(random, 12_000, 4), 2, 1), (300, 0))
        y = np.fft.ifft(np.fft.fft(y) * np.exp(1600j * np.fft.fftfreq(len(y)) ** 2))
    elif fault == "carrier jumps":
        y[15_000:] *= np.exp(0.03j * np.arange(9000))
    elif fault == "as complex numbers":
        x = qam(random, (12_000, 3), 4)
        y = np.pad(x, ((9, 0), (0, 0))) * np.exp(0.004j * np.arange(12_009))[:, None]
        return x.view(float), noisy(random, y, 0.02).view(float)
    elif fault == "I and Q in turn":
        x = qam(random, 12_000, 4)
        return x.view(float), noisy(random, x * np.exp(0.4j), 0.02).view(float)
    elif fault == "symbols=":
        y[15_000:] = resample_poly(qam(random, 4500, 2), 2, 1)
    else:
        x[::3] = qam(random, 4000, 4)
    return x, noisy(random, y, 0.02)


@pytest.mark.parametrize(
    "fault",
    [
        "differential",
        "frequency modulation",
        "dispersion",
        "symbols=",
        "carrier jumps",
        "alternates",
        "I and Q in turn",
        pytest.param("as complex numbers", marks=LONG),
    ],
)
def test_a_refusal_names_the_cause(random, fault):
    with pytest.raises(npl.InputError, match=fault):
        trained(npl.Capture(*faulty(random, fault)))


@pytest.mark.parametrize("form", ["bits", "alternating"])
@LONG
def test_the_end_that_a_refusal_names_is_a_row_of_x(random, form):
    x = random.integers(2, size=32_000)
    points = (1 - 2 * x.reshape(-1, 2)) @ [1, 1j] / 2**0.5
    if form == "alternating":
        x = points = np.c_[qam(random, 12_000, 2), qam(random, 12_000, 4)].ravel()
    y = noisy(random, resample_poly(points, 2, 1), 0.02)
    y[len(y) * 5 // 8 :] = resample_poly(qam(random, len(y) * 3 // 16, 2), 2, 1)
    with pytest.raises(npl.InputError, match="symbols=") as refusal:
        npl.Capture(x, y)
    rows = int(str(refusal.value).rpartition("=")[2])
    assert 0.5 < rows / len(x) <= 5 / 8
    assert npl.Capture(x, y, symbols=rows).reading["left_out"] < 0.01


def test_a_refused_recording_gets_its_picture(random, cli, tmp_path):
    np.savez("link.npz", **dict(zip("xy", faulty(random, "symbols="), strict=True)))
    assert "symbols=" in cli("train channel=capture channel.path=link.npz out=run").err
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["link.png"]
