"""From users' arrays to bits and outputs that are lined up."""

import numpy as np
import pytest
from scipy.io import loadmat
from support import bits, outside_data, seeded

import neuralpolar as npl
from neuralpolar.links.constellations import label


def grid(columns, rows):
    levels = [np.arange(1 - size, size, 2) for size in (columns, rows)]
    return (levels[0][:, None] + 1j * levels[1]).ravel()


def whole(capture):
    parts = vars(capture.parts).values()
    return [np.concatenate([getattr(part, name) for part in parts]) for name in "xy"]


@pytest.mark.parametrize(
    "points",
    [
        grid(8, 1).real,
        grid(2, 2),
        grid(4, 2) / 7,
        grid(16, 16) * 1e-9,
        np.exp(2j * np.pi * np.arange(4) / 4),
        np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8),
    ],
)
def test_nearest_points_differ_in_one_bit(points):
    rounding = 1 + 1e-7 * np.random.default_rng(0).normal(size=3 * len(points))
    labelled = label(np.tile(points, 3) * rounding)
    words = labelled.bits[: len(points)]
    assert (labelled.bits == np.tile(words, (3, 1))).all()
    distances = np.abs(points[:, None] - points)
    nearest = np.isclose(distances, distances[distances > 0].min(), atol=0)
    assert ((words[:, None] != words).sum(2)[nearest] == 1).all()
    numbers = words @ 2 ** np.arange(words.shape[1])[::-1]
    np.testing.assert_allclose(labelled.alphabet[0, numbers], points, atol=1e-5 * abs(points).max())


def test_other_forms_of_sent_data():
    assert label(np.array([1, -1, -1.0])).bits.tolist() == [[0], [1], [1]]
    cross = np.array([point for point in grid(6, 6) if abs(point) < 7])
    assert len(np.unique(label(cross).bits, axis=0)) == 32
    assert (label(np.column_stack([cross.real, cross.imag])).bits == label(cross).bits).all()
    with pytest.raises(npl.InputError, match=r"3 value\(s\), such as 7 at row 2"):
        label(np.array([0, 1, 7, 0, 1]))


@pytest.mark.parametrize("delay", [0, 1, 37, -5, 3000])
@pytest.mark.parametrize("samples", [1, 3])
def test_a_delay_is_found_and_corrected(delay, samples, tmp_path):
    x, random = bits(8000).numpy(), np.random.default_rng(0)
    noise = random.normal(size=(8000 * samples + max(delay, 0), 2)) @ [1, 1j]
    clean = np.repeat(1 - 2 * x, samples) * 1e-3 * np.exp(1j)
    y = np.concatenate([np.zeros(max(delay, 0)), clean])[max(-delay, 0) :]
    np.save(tmp_path / "y.npy", y + 1e-4 * noise[: len(y)])
    np.savetxt(tmp_path / "x.txt", 1 - 2 * x)
    capture = npl.Capture.read(tmp_path / "y.npy", x_path=tmp_path / "x.txt", delay="auto")
    assert capture.reading.items() >= {("delay", delay), ("samples_per_symbol", samples)}
    sent, received = whole(capture)
    assert len(sent) >= 7995
    assert (((received * np.exp(-1j)).real < 0).reshape(len(sent), -1) == sent).all()


@pytest.mark.parametrize("channel", [npl.channels.Ising(), npl.channels.ISI(4), npl.channels.BEC()])
def test_a_channels_own_memory_is_no_delay(channel, tmp_path):
    x = bits(20_000)
    y = channel(x, seeded(1)).numpy()
    for delay in 0, 11:
        np.savez(tmp_path / "a.npz", x=x, y=np.roll(y, delay))
        reading = npl.Capture.read(tmp_path / "a.npz", delay="auto").reading
        assert [*reading["equally_good_delays"], reading["delay"]][0] == delay


def test_one_column_of_bits_is_grouped_into_symbols(tmp_path):
    x = bits(3000, 2).numpy()
    np.savez(tmp_path / "a.npz", tx=x.ravel(), rx=(1 - 2 * x) @ [1, 1j])
    assert (whole(npl.Capture.read(tmp_path / "a.npz", delay="auto"))[0] == x).all()


@pytest.mark.long
def test_the_radio_link_reads_alike_from_matlab_from_text_and_with_a_delay(tmp_path):
    original, expected = outside_data("arof/10km_16QAM_28_3.mat"), outside_data("arof/capture.npz")
    expected, table = np.load(expected), loadmat(original)["dataToSave"]
    np.savetxt(tmp_path / "a.csv", table, "%.9g%+.9gi,%.9g%+.9gi", header="RX,TX", comments="")
    np.savez(tmp_path / "a.npz", x=table[:, 1], y=np.concatenate([table[-37:, 0], table[:, 0]]))
    for path, options, delay in [
        (original, {"key": "dataToSave", "x": 1, "y": 0}, 0),
        (original, {}, 0),
        (tmp_path / "a.csv", {}, 0),
        (tmp_path / "a.npz", {}, 37),
    ]:
        assert npl.Capture.read(path, **options).reading["delay"] == delay
        capture = npl.Capture.read(path, track=False, **options)
        x, y = capture.aligned.bits, capture.aligned.y
        assert (capture.reading["delay"], capture.reading["pattern"]) == (delay, "PRBS20")
        assert (x == expected["x"]).all()
        np.testing.assert_allclose(y, expected["y"], atol=1e-7)
