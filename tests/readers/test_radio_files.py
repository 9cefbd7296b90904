"""Radio receivers' files, SigMF, and what pandas writes."""

import io
import json
import tarfile
import zipfile

import numpy as np
import pytest
from scipy.io import wavfile

import neuralpolar as npl
from neuralpolar.transfer.sending import opened

PAIRS = np.random.default_rng(0).integers(-100, 100, (40, 2))
Y = PAIRS @ [1, 1j]


def read(path, **options):
    with opened(path, ("y",), **options) as array:
        assert np.array_equal(np.concatenate(list(array.chunks(7))), array.whole())
        return array.whole()


def meta(segments=(), datatype="cf32_le", **fields):
    def core(values):
        return {f"core:{key}": value for key, value in values.items()}

    content = {"global": core({"datatype": datatype, **fields}), "captures": [*map(core, segments)]}
    return json.dumps(content).encode()


def recording(folder, description, samples, name="a.sigmf-data"):
    (folder / "a.sigmf-meta").write_bytes(description)
    (folder / name).write_bytes(samples)
    return read(folder / "a.sigmf-meta")


@pytest.mark.parametrize(
    ("suffix", "stored", "shift"),
    [
        (".cu8", (PAIRS + 128).astype("u1"), 0.5),
        (".cu16", (PAIRS + 2**15).astype("<u2"), 0.5),
        (".cs8", PAIRS.astype("i1"), 0),
        (".CS16", PAIRS.astype("<i2"), 0),
    ],
)
def test_integer_samples_are_centred(suffix, stored, shift, tmp_path):
    stored.tofile(tmp_path / f"a{suffix}")
    assert (read(tmp_path / f"a{suffix}") == Y + shift * (1 + 1j)).all()


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
def test_wav(dtype, tmp_path):
    wavfile.write(tmp_path / "a.wav", 48_000, (PAIRS + 128 * (dtype == "u1")).astype(dtype))
    assert (read(tmp_path / "a.wav") == PAIRS).all()
    content = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "cut.wav").write_bytes(content[: -2 * np.dtype(dtype).itemsize])
    with pytest.raises(npl.InputError, match="truncated"):
        read(tmp_path / "cut.wav")


def test_sigmf_with_headers_a_trailer_and_a_gap(tmp_path):
    samples = Y.astype("<c8").tobytes()
    segments = [
        {"sample_start": 0, "header_bytes": 3, "global_index": 1000},
        {"sample_start": 10, "header_bytes": 5, "global_index": 1014},
        {"sample_start": 30},
    ]
    content = b"abc" + samples[:80] + b"defgh" + samples[80:] + b"ij"
    found = recording(tmp_path, meta(segments, dataset="b.bin", trailing_bytes=2), content, "b.bin")
    assert (found == np.insert(Y, [10] * 4, 0)).all()


def test_sigmf_offsets_and_unsigned_samples(tmp_path):
    segments = [{"sample_start": 500}, {"sample_start": 510}]
    assert (recording(tmp_path, meta(segments, offset=500), Y.astype("<c8").tobytes()) == Y).all()
    stored = (PAIRS[:, 0] + 128).astype("u1")
    assert (recording(tmp_path, meta([], "ru8"), stored.tobytes()) == PAIRS[:, 0] + 0.5).all()
    assert (recording(tmp_path, meta([], "ru8"), (stored % 2).tobytes()) == stored % 2).all()


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        (meta(dataset="../a.sigmf-data"), "beside the metadata"),
        (meta(metadata_only=True), "without samples"),
        (meta([{"sample_start": 0}, {"sample_start": 99}]), "truncated"),
        (meta([{"sample_start": 0}, {"sample_start": 9, "global_index": 10**12}]), "global_index"),
        (meta([{"sample_start": 0}, {"sample_start": 9, "global_index": 2}]), "global_index"),
    ],
)
def test_sigmf_that_cannot_be_read_names_its_cause(description, cause, tmp_path):
    with pytest.raises(npl.InputError, match=cause):
        recording(tmp_path, description, Y.astype("<c8").tobytes())


@pytest.mark.parametrize("kind", ["", ".gz", ".zip"])
def test_an_archive_is_read_in_place(kind, tmp_path):
    files = {f"{own}/{own}.sigmf-meta": meta() for own in ("rx", "tx")}
    files |= {f"{k}/{k}.sigmf-data": v.astype("<c8").tobytes() for k, v in (("rx", Y), ("tx", -Y))}
    path = tmp_path / f"a.sigmf{kind}"
    with (
        zipfile.ZipFile(path, "w") if kind == ".zip" else tarfile.open(path, f"w:{kind[1:]}") as to
    ):
        for name, content in files.items():
            if kind == ".zip":
                to.writestr(name, content)
            else:
                (info := tarfile.TarInfo(name)).size = len(content)
                to.addfile(info, io.BytesIO(content))
    assert (read(path, key="rx") == Y).all() and (read(path, key="tx") == -Y).all()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("width", [1, 2, 8])
@pytest.mark.parametrize("index", [None, "", "Unnamed: 0"])
@pytest.mark.parametrize(
    ("title", "end"), [("", "\n"), ("sep=,\r\n", "\r\n"), ("Results\n\n", "\n")]
)
def test_what_pandas_writes(width, index, title, end, tmp_path):
    values = np.random.default_rng(0).normal(size=(12, width)).round(1)
    rows = [[index, *range(width)], *([i, *row] for i, row in enumerate(values))]
    text = "".join(",".join(map(str, row[index is None :])) + end for row in rows)
    (tmp_path / "a.csv").write_bytes((title + text).encode())
    assert np.array_equal(read(tmp_path / "a.csv"), values.squeeze())


def test_bits_that_look_like_a_heading_are_kept(tmp_path):
    (tmp_path / "a.csv").write_text("0,1\n1,1\n0,0\n")
    assert read(tmp_path / "a.csv").tolist() == [[0, 1], [1, 1], [0, 0]]


@pytest.mark.parametrize(
    ("text", "format"),
    [
        ("0\n0\n0\n0\n1\n0\n1\n1\n1\n", "info_mask"),
        ("0\n0\n1\n2\n4\n", "frozen_indices"),
        ("0,1,2,3\n3,5,6,7\n", "info_indices"),
        (",0\n0,3\n1,5\n2,6\n3,7\n", "info_indices"),
    ],
)
def test_sets_that_pandas_writes(text, format, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert npl.import_code(tmp_path / "a.csv", format, n=8, index_base=0).info_set == (3, 5, 6, 7)
