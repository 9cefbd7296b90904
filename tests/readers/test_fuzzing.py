"""Damaged files are read, or refused with an InputError.

FUZZ_SECONDS=600 goes on with new inputs for that long in each test, and limits memory to 2 GB.
"""

import gzip
import io
import json
import os
import tarfile
import time
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat, wavfile

import neuralpolar as npl
from neuralpolar.deletion.strand_file import read_clusters, read_strands
from neuralpolar.readers.index_file import FORMATS
from neuralpolar.transfer.sending import opened

SECONDS = float(os.environ.get("FUZZ_SECONDS", "0"))
VALUES = np.arange(16.0).reshape(8, 2)
WORDS = b'0 1 -1 99999999999 1e999 nan null [] {} [ , ; " # j .. / \0 \xff\xff\xff\x7f'.split()
SEGMENTS = [
    {"core:sample_start": 0, "core:header_bytes": 8, "core:global_index": 5},
    {"core:sample_start": 4, "core:global_index": 11, "core:frequency": 1},
]
FIELDS = {"core:datatype": "cf32_le", "core:num_channels": 1, "core:trailing_bytes": 8}
META = json.dumps({"global": FIELDS | {"core:offset": 0}, "captures": SEGMENTS}).encode()


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def archive(stream):
    with tarfile.open(fileobj=stream, mode="w", format=tarfile.USTAR_FORMAT) as to:
        for name, content in ("a/a.sigmf-meta", META), ("a/a.sigmf-data", VALUES.tobytes()):
            (info := tarfile.TarInfo(name)).size = len(content)
            to.addfile(info, io.BytesIO(content))
    stream.truncate(3072)


def hdf5(stream):
    with h5py.File(stream, "w") as file:
        file.create_dataset("y", data=VALUES, compression="gzip").attrs["MATLAB_class"] = "double"


MATLAB = {"y": VALUES * 1j, "run": {"note": "text", "n": np.uint8(3)}}
SAMPLES = {
    "matlab": [
        ("a.mat", saved(lambda to: savemat(to, MATLAB))),
        ("a.mat", saved(lambda to: savemat(to, MATLAB, do_compression=True))),
        ("a.mat", saved(lambda to: savemat(to, {"y": VALUES}, format="4"))),
    ],
    "hdf5": [("a.mat", saved(hdf5))],
    "tables": [
        ("a.csv", b"title\nx,y (V)\n0,1.5\n1,-2e-3\n0,1+2j\n"),
        ("a.csv", b",0,1,2\r\n0,1.0,2.0,3.0\r\n1,4.0,5.0,6.0\r\n"),
        ("a.txt", "sep=;\nx;y\n1,5;2\n3;4,5\n".encode("utf-16")),
        ("a.txt", b"# y\n1 + 2i  3\n4  5\n"),
    ],
    "sets": [
        ("a.txt", b"frozen = [0, 1,\n 2, 4]"),
        ("a.txt", b"0\n0\n0\n1\n0\n1\n1\n1\n"),
        ("a.txt", b"7 6 5 3 4 2 1 0"),
        ("a.pc", b"8\nawgn\n0.5\n7 6 5 3 4 2 1 0\n"),
    ],
    "reads": [
        ("a.txt", b"====\nACGT\nacnt\n====\n====\nTTGA\n"),
        ("a.fq", b"@strand0_1 x\nACGT\n+\n@III\n>strand1/2\nAC\nGT\n"),
        ("a.fa.gz", gzip.compress(b">a_1\nACGT\n>a_2\nACT\n>b_1\nGG\n", mtime=0)),
    ],
    "sigmf": [("a.sigmf-meta", META), ("a.sigmf", saved(archive))],
    "binary": [
        ("a.npy", saved(lambda to: np.save(to, VALUES.T))),
        ("a.npz", saved(lambda to: np.savez_compressed(to, y=VALUES))),
        ("a.wav", saved(lambda to: wavfile.write(to, 8000, VALUES.astype("i2")))),
        ("a.cu8", bytes(range(16))),
    ],
}
PIECES = st.binary(max_size=4) | st.sampled_from([*WORDS, b"\n", b" "])
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), PIECES, st.booleans()), max_size=5)


@pytest.mark.parametrize("reader", SAMPLES)
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_file_is_read_or_refused(reader, tmp_path):
    (tmp_path / "a.sigmf-data").write_bytes(VALUES.tobytes())
    counts, options = [0], {"suppress_health_check": list(HealthCheck), "max_examples": 150}
    if is_isolated := reader in ("hdf5", "matlab"):  # each takes a process
        options["max_examples"] = 8
    if SECONDS:
        resource = pytest.importorskip("resource")
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
        options |= {"derandomize": False, "max_examples": 20 * options["max_examples"]}
        options["deadline"] = None if is_isolated else 3000

    @settings(**options)
    @given(st.sampled_from(SAMPLES[reader]), EDITS, st.sampled_from(FORMATS))
    def check(sample, edits, format):
        path, content = tmp_path / sample[0], bytearray(sample[1])
        for share, length, piece, overwrites in edits:
            place = int(share * len(content))
            content[place : place + (len(piece) if overwrites else length)] = piece
        path.write_bytes(content)
        counts[0] += 1
        with suppress(npl.InputError):
            if reader == "sets":
                format = None if path.suffix == ".pc" else format
                assert npl.import_code(path, format, n=8, k=4, index_base=0).k == 4
            elif reader == "reads":
                assert any(cluster.reads for cluster in read_clusters(path))
                assert len({len(strand.letters) for strand in read_strands(path)}) == 1
            else:
                with opened(path, ("y",)) as array:
                    assert array.whole().shape == array.shape

    end = time.monotonic() + SECONDS
    while not counts[0] or time.monotonic() < end:
        check()
    print(f"{reader}: {counts[0]} inputs")
