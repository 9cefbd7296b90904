"""The kernels' cache, under damage and with several writers."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from neuralpolar.backends.kernels.jit import Entries

PROGRAM = """
import numpy as np
from neuralpolar.backends.kernels.jit import kernel

@kernel
def half(value):
    return value / 2

print(half(3), half(3j), len(half.stats.cache_hits))
"""


def test_writers_never_mix_their_versions(tmp_path):
    def write_and_read(number):
        entries, key = Entries(tmp_path, "f"), number % 4
        entries.save(key, [key] * 10_000)
        return all(entries.load(own) in (None, [own] * 10_000) for own in range(4))

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(write_and_read, range(64)))
    assert [Entries(tmp_path, "f").load(own)[0] for own in range(4)] == [0, 1, 2, 3]


@pytest.mark.parametrize("damage", ["cut", "swapped"])
@pytest.mark.long
def test_a_damaged_entry_is_built_again(damage, tmp_path):
    (script := tmp_path / "program.py").write_text(PROGRAM)

    def run():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, script], env=settings, text=True).split()

    assert run() == ["1.5", "1.5j", "0"]
    files = list(tmp_path.rglob("*.kernel"))
    for file, content in zip(files, [own.read_bytes() for own in files][::-1], strict=True):
        file.write_bytes(content if damage == "swapped" else file.read_bytes()[:-9])
    assert run() == ["1.5", "1.5j", "0"]
    assert run() == ["1.5", "1.5j", "2"]
