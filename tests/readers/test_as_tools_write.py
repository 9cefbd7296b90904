"""MATLAB, HDF5, WAV and SigMF files in the forms that other programs leave them in."""

import json
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.io import wavfile

import neuralpolar as npl
from neuralpolar.readers import isolated
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.transfer.sending import opened

PAIRS = np.random.default_rng(0).integers(-30_000, 30_000, (500, 2)).astype("<i2")


def read(path, **options):
    with opened(path, ("y",), **options) as array:
        return array.whole()


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_files_give_what_scipy_gives(options, tmp_path):
    values = {
        "a": PAIRS.astype("f8"),
        "b": PAIRS[:3].T * 1j + 1,
        "c": np.float32([[1.5]]),
        "text": "no",
    }
    if "format" not in options:
        values |= {
            "d": PAIRS.reshape(5, 100, 2),
            "e": PAIRS > 0,
            "cells": np.array([1, "a"], object),
        }
        values["run"] = {
            "rx": np.complex64([[1j, 2]]),
            "note": "no",
            "inner": {"n": np.uint8([[7]])},
        }
    scipy.io.savemat(path := tmp_path / "a.mat", values, **options)
    expected = {k: v for k, v in scipy.io.loadmat(path).items() if len(k) == 1}
    expected |= {"run.rx": [[1j, 2]], "run.inner.n": [[7]]} if "run" in values else {}
    with open_arrays(path, "capture") as file:
        assert set(file.variables) == set(expected)
        for name, array in file.variables.items():
            assert np.array_equal(array.whole(), expected[name])


@pytest.mark.parametrize("order", "<>")
def test_doubles_that_are_stored_as_bytes_are_doubles(order, tmp_path):
    """Built by hand, with the small tags that MATLAB uses."""
    body = struct.pack(f"{order}IIIIIIii", 6, 8, 6, 0, 5, 8, 3, 1)
    body += struct.pack(f"{order}I4sI4s", 1 << 16 | 1, b"y", 3 << 16 | 2, bytes([1, 200, 3]))
    head = b"MATLAB 5.0".ljust(124) + struct.pack(f"{order}HHII", 256, 0x4D49, 14, len(body))
    (tmp_path / "a.mat").write_bytes(head + body)
    values = read(tmp_path / "a.mat")
    assert values.tolist() == [1, 200, 3] and values.dtype == float


@pytest.mark.parametrize(("names", "kind"), [("ri", "i2"), ("IQ", "i4"), (("real", "imag"), "u2")])
def test_integer_i_and_q_in_hdf5(names, kind, tmp_path):
    pairs = PAIRS.astype(int) + 2**15 * (kind == "u2")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["y"] = pairs.astype(kind).view([(name, kind) for name in names])[:, 0]
    np.testing.assert_allclose(read(tmp_path / "a.h5"), PAIRS @ [1, 1j], atol=0.71)


@pytest.mark.parametrize("program", ["import os; os.abort()", "import time; time.sleep(60)"])
def test_a_crash_or_a_hang_of_the_hdf5_library_is_an_error(program, tmp_path, monkeypatch):
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    monkeypatch.setattr(isolated, "_PROGRAM", program)
    monkeypatch.setattr(isolated, "PATIENCE", 0.3)
    with pytest.raises(npl.InputError, match=r"a\.h5: it is truncated or damaged"):
        read(tmp_path / "a.h5")


def wav(size, tail=b"", start=b"RIFF", extra=b""):
    head = struct.pack("<4sI4s", start, 36, b"WAVE") + extra
    head += struct.pack("<4sIHHIIHH4sI", b"fmt ", 16, 1, 2, 8000, 32_000, 4, 16, b"data", size)
    return head + PAIRS.tobytes() + tail


@pytest.mark.parametrize(
    "content",
    [
        wav(0),
        wav(0, b"\x01\x02\x03"),
        wav(2**32 - 1),
        wav(2000, b"LIST\x03\0\0\0abc\0id3 \0\0\0\0"),
        wav(2**32 - 1, start=b"RF64", extra=struct.pack("<4sIQQQI", b"ds64", 28, 0, 2000, 500, 0)),
    ],
    ids=["never closed", "cut in a sample", "streamed", "with tags", "RF64"],
)
@pytest.mark.filterwarnings("error")
def test_a_wav_gives_all_its_samples_and_nothing_else(content, tmp_path):
    (tmp_path / "a.wav").write_bytes(content)
    assert np.array_equal(read(tmp_path / "a.wav"), PAIRS)


def test_a_wav_whose_length_is_out_of_date_or_has_wrapped(tmp_path):
    (path := tmp_path / "a.wav").write_bytes(wav(400))
    assert np.array_equal(read(path), PAIRS)
    with path.open("wb") as stream:  # a sparse file
        stream.write(wav(2000))
        stream.seek(2**32 - 2000, 1)
        stream.write(PAIRS.tobytes() + b"LIST\0\0\0\0")
    with opened(path, ("y",)) as array:
        assert np.array_equal(array.read(2**30, len(array)), PAIRS)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", np.save),
        ("a.npz", np.savez),
        ("a.mat", lambda path, values: scipy.io.savemat(path, {"y": values})),
        ("a.wav", lambda path, values: wavfile.write(path, 8000, values)),
        ("a.csv", lambda path, values: np.savetxt(path, values, "%d", ",")),
    ],
)
def test_a_header_is_never_read_as_samples(name, write, tmp_path):
    write(path := tmp_path / name, PAIRS)
    with pytest.warns(UserWarning, match="dtype is ignored"):
        assert np.array_equal(read(path, dtype="complex64"), PAIRS)
    assert np.array_equal(read(path.rename(tmp_path / "a.cf32")), PAIRS)
    (tmp_path / "b.cs16").write_bytes(b"BLUEEEEI" + PAIRS.tobytes())
    with pytest.raises(npl.InputError, match="header of Midas Blue"):
        read(tmp_path / "b.cs16")


def test_unsigned_sigmf_has_one_offset_throughout(tmp_path):
    values = np.r_[np.full(300, 20), np.full(300, 200), np.full(300, 5)].astype("u1")
    values.tofile(tmp_path / "a.sigmf-data")
    segments = [{"core:sample_start": start} for start in (0, 300, 600)]
    meta = {"global": {"core:datatype": "ru8"}, "captures": segments}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
    assert np.array_equal(read(tmp_path / "a.sigmf-meta"), values - 127.5)
