"""Our own files, damaged: they are refused, or give just what they held.

FUZZ_SECONDS=600 goes on with new damage for that long in each test, and limits memory to 2 GB.
"""

import errno
import os
import random
import time
from contextlib import suppress

import pytest
import torch
from support import FIXTURES

import neuralpolar as npl
from neuralpolar.files import atomic_file
from neuralpolar.training.checkpoint_file import read_checkpoint
from neuralpolar.workflows.resuming import EarlierRun

SECONDS = float(os.environ.get("FUZZ_SECONDS", "0"))


def damaged(contents, path, count):
    """Write a damaged copy of one of the contents to the path, again and again."""
    chance, end, done = random.Random(time.time() * bool(SECONDS)), time.monotonic() + SECONDS, 0
    if SECONDS:
        resource = pytest.importorskip("resource")
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
    while (done := done + 1) <= count or time.monotonic() < end:
        content = bytearray(contents[number := chance.randrange(len(contents))])
        for _ in range(chance.choice([1, 1, 1, 2, 8])):
            span = chance.choice([len(content), min(len(content), 1500)])
            place = chance.choice([1, -1]) * chance.randrange(span)
            if chance.random() < 0.7:
                content[place] ^= 1 << chance.randrange(8)
            else:
                piece = chance.choice([b"", b"0", b"9" * 9, b"-1", b"[]", b"null", b"\xff" * 4])
                content[place : place + chance.choice([len(piece), 3])] = piece
        path.write_bytes(content or b"\0")
        yield number
    print(f"{done - 1} inputs")


def test_a_damaged_model_is_refused_or_unchanged(tmp_path):
    files = [FIXTURES / name for name in ("link-v2/model.safetensors", "nsc-v1.safetensors")]
    files += sorted(FIXTURES.glob("receivers-v4/*.safetensors"))
    files += [
        FIXTURES / name for name in ("strands-v4/model.safetensors", "shortened-v3/nsc.safetensors")
    ]
    models, path = list(map(npl.load, files)), tmp_path / "a.safetensors"
    contents = [npl.save(model, path, overwrite=True) or path.read_bytes() for model in models]
    # Files without a checksum may change unnoticed, but must do no other harm.
    for number in damaged(contents + [file.read_bytes() for file in files], path, 300):
        with suppress(npl.InputError):
            model = npl.load(path)
            if number < len(models) and b'"sha256\\"' in path.read_bytes():
                torch.testing.assert_close(
                    model.state_dict(), models[number].state_dict(), rtol=0, atol=0
                )
                assert model.provenance == models[number].provenance


def test_a_damaged_checkpoint_is_refused_or_unchanged(tmp_path):
    files = FIXTURES / "strands-v4/last.ckpt", FIXTURES / "neural_trellis-v1.ckpt"
    expected, path = [repr(read_checkpoint(file)) for file in files], tmp_path / "last.ckpt"
    for number in damaged([file.read_bytes() for file in files], path, 60):
        with suppress(npl.InputError):
            EarlierRun(path)
            assert repr(read_checkpoint(path)) == expected[number]


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_code_is_read_or_refused(tmp_path):
    files = [*FIXTURES.glob("*code-v*.json"), *FIXTURES.glob("codes-v*/[!e]*.json")]
    for _ in damaged(
        [file.read_bytes() for file in sorted(files)], path := tmp_path / "a.json", 300
    ):
        with suppress(npl.InputError):
            assert 0 <= (code := npl.load_code(path)).k <= code.length


def test_a_damaged_compressed_file_is_refused_or_unchanged(tmp_path):
    folder, path, back = FIXTURES / "compressed-v1", tmp_path / "a.nplz", tmp_path / "back"
    contents = [(folder / f"{name}.nplz").read_bytes() for name in ("bytes", "bits", "syndromes")]
    for _ in damaged(contents, path, 60):
        with suppress(npl.InputError):
            npl.compression.decompress_file(path, back, folder / "side")
            assert back.read_bytes() == (folder / "content").read_bytes()


def test_a_failed_write_names_its_file(tmp_path):
    with pytest.raises(OSError, match=r"a\.npy"), atomic_file(tmp_path / "a.npy"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())
