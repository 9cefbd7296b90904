"""The array reader, on files that other libraries wrote."""

import json
import struct
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import neuralpolar as npl
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.readers.array_writer import array_writer
from neuralpolar.text import parse_number

Y = np.array([0.5 - 1j, -0.25 + 2j, 3 + 0.125j, -4 - 8j, 0.0625 + 0j])
X = np.array([0, 1, 1, 0, 1])
TABLE = "x,y\n0,0.5\n1,-0.25\n1,3.0\n0,-4.0\n1,0.0625\n"


def read(path, choice=None, key=None, dtype=None, defaults=("y",)):
    with open_arrays(path, "test", dtype) as file:
        return file.choose("y", choice, key, defaults, is_series=True).whole()


def save_v73(path, **variables):
    """As MATLAB does: a header before the HDF5, reversed axes, and pairs for complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            pairs = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
            stored = file.create_dataset(name, data=pairs if np.iscomplexobj(values) else values.T)
            stored.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_sigmf(path, datatype, values):
    path.with_suffix(".sigmf-meta").write_text(json.dumps({"global": {"core:datatype": datatype}}))
    values.tofile(path.with_suffix(".sigmf-data"))


BOTH = np.column_stack([X, Y])


@pytest.mark.parametrize(
    ("name", "save", "options"),
    [
        ("a.npz", lambda p: np.savez_compressed(p, x=X, Y=Y, note=np.array([{}])), {}),
        ("a.npz", lambda p: np.savez(p, X, Y), {"choice": 1}),
        ("a.npz", lambda p: np.savez(p, other=X, both=BOTH), {"choice": "both:1"}),
        ("a.npy", lambda p: np.save(p, Y.astype(">c16")), {}),
        ("a.npy", lambda p: np.save(p, np.asfortranarray(BOTH)), {"choice": 1}),
        ("a.npy", lambda p: np.save(p, np.rec.fromarrays([X, Y], names="x,y")), {}),
        ("a.mat", lambda p: savemat(p, {"y": Y, "title": "run 1"}), {}),
        ("a.mat", lambda p: savemat(p, {"d": BOTH.T, "fs": 1e9}), {"key": "d", "choice": 1}),
        ("a.mat", lambda p: savemat(p, {"run": {"tx": X, "rx": Y}}), {"choice": "run.rx"}),
        ("a.mat", lambda p: save_v73(p, d=BOTH, fs=np.ones((1, 1))), {"key": 0, "choice": 1}),
        ("a.mat", lambda p: save_v73(p, y=Y[None]), {}),
        ("a.cf32", lambda p: Y.astype("<c8").tofile(p), {}),
        ("a.dat", lambda p: Y.astype("<c8").tofile(p), {"dtype": "complex64"}),
        ("a.sigmf-meta", lambda p: save_sigmf(p, "cf32_le", Y.astype("<c8")), {}),
        ("a.sigmf-data", lambda p: save_sigmf(p, "cf64_be", Y.astype(">c16")), {}),
        ("a.txt", lambda p: np.savetxt(p, BOTH, header="x y"), {}),
        ("a.csv", lambda p: np.savetxt(p, BOTH.T, delimiter=","), {"choice": 1}),
        ("a.csv", lambda p: p.write_text("".join(f"{y.real}{y.imag:+}i\n" for y in Y)), {}),
        (
            "a.txt",
            lambda p: p.write_text("".join(f"1 {y.real} + {y.imag}i\n" for y in Y)),
            {"choice": 1},
        ),
    ],
)
def test_every_format_gives_the_same_values(name, save, options, tmp_path):
    save(tmp_path / name)
    assert read(tmp_path / name, **options).tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8-sig"),
        (TABLE, "utf-16"),
        (TABLE, "utf-16-be"),
        (TABLE.replace("\n", "\r\n"), "utf-8"),
        (TABLE.replace("\n", "\r"), "utf-8"),
        (TABLE.replace("\n", "\n\n"), "utf-8"),
        (TABLE.replace("\n", ",\n") + ",,\n", "utf-8"),
        (TABLE.replace(",", ";").replace(".", ","), "utf-8"),
        (TABLE.replace(",", "\t").replace(".", ","), "utf-16"),
        (TABLE.replace(",", "  "), "utf-8"),
        ("sep=|\n" + TABLE.replace(",", "|"), "utf-8"),
        ("Mesure n° 3\nSample rate,1e9\n\n" + TABLE, "cp1252"),
        (TABLE.replace("x,y", '"X", " Y (mV)"'), "utf-8"),
        (TABLE.replace("x,y", "x,y\nbit,volt"), "utf-8"),
        (TABLE.replace("x,y", "x,y\n-,-"), "utf-8"),
        (TABLE.replace("-", "\N{MINUS SIGN}"), "utf-8"),
        ("y\n0,5\n-0,25\n3\n-4\n0,0625", "utf-8"),
        ("".join(f"noon,{line}\n" for line in TABLE.split()), "utf-8"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(text, encoding, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read(tmp_path / "a.csv").tolist() == Y.real.tolist()


def test_the_parts_of_a_signal_are_found_and_ordered_by_name(tmp_path):
    (tmp_path / "a.csv").write_text("y_im,x,Y re\n" + "2,0,1\n" * 3)
    assert read(tmp_path / "a.csv").tolist() == [[1, 2]] * 3


@pytest.mark.parametrize("row", range(5))
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "1.2.3", "(4)", "3 mV"])
def test_a_bad_value_is_reported_with_its_line(row, header, cell, tmp_path):
    lines = TABLE.split()
    lines[1 + row] = f"1,{cell}"
    lines = lines[not header :] + ["0,1.5"] * 3
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(npl.InputError, match=f"line {row + 1 + header} has"):
        read(tmp_path / "a.csv", choice=1)


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_complex_text_comes_back_exactly(value):
    for text in repr(value), f"{value.real!r}{value.imag:+}i", f"{value.real!r} + {value.imag!r}J":
        assert parse_number(text) == value


def test_an_ambiguous_choice_lists_what_the_file_holds(tmp_path):
    savemat(tmp_path / "a.mat", {"first": X, "second": BOTH})
    (tmp_path / "a.csv").write_text(TABLE)
    with pytest.raises(npl.InputError, match=r"first \[1, 5\] int64, second \[5, 2\] complex128"):
        read(tmp_path / "a.mat")
    with pytest.raises(npl.InputError, match="y=z is not there; it holds the columns 'x', 'y'"):
        read(tmp_path / "a.csv", "z")


def test_sizes_that_the_file_cannot_hold_are_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2**40,)}
        np.lib.format.write_array_header_1_0(stream, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "y.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (2**40,), float, chunks=(64,))
    savemat(tmp_path / "a.mat", {"y": np.zeros((3, 7))})
    content = (tmp_path / "a.mat").read_bytes()
    shapes = struct.pack("<ii", 3, 7), struct.pack("<ii", 2**30, 2**30)
    (tmp_path / "a.mat").write_bytes(content.replace(*shapes))
    for name in "a.npy", "a.npz", "a.h5", "a.mat":
        cause = "damaged: cannot reshape" if name == "a.mat" else "claims the shape"
        with pytest.raises(npl.InputError, match=f"{name}.*{cause}"):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.cf32"])
def test_a_truncated_file_is_refused_by_name(name, tmp_path):
    with array_writer(tmp_path / name, "y") as write:
        write(np.arange(99) * 1j)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-13])
    with pytest.raises(npl.InputError, match=name):
        read(tmp_path / name)


def test_a_file_cannot_have_another_one_read(tmp_path):
    np.arange(4.0).tofile(tmp_path / "other")
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("y", (4,), float, external=[(str(tmp_path / "other"), 0, 32)])
    with pytest.raises(npl.InputError, match="no array of numbers"):
        read(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("a.npy", np.load),
        ("a.bin", np.load),
        ("a.npz", lambda path: np.load(path)["y"]),
        ("a.mat", lambda path: loadmat(path)["y"]),
        ("a.csv", lambda path: np.loadtxt(path, complex, delimiter=",")),
        ("a.cf32", lambda path: np.fromfile(path, np.complex64).reshape(5, 2)),
    ],
)
def test_other_libraries_read_what_is_written_in_pieces(name, load, tmp_path):
    with array_writer(tmp_path / name, "y") as write:
        write(BOTH[:2]), write(BOTH[2:])
    assert load(tmp_path / name).tolist() == BOTH.tolist()
