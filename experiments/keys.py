"""Reconciling keys with `compress scheme=syndrome`: the bits sent, the failures and the time.

usage: python experiments/keys.py

It takes about twenty minutes, and rewrites keys.csv.
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from figures import write_csv
from scipy.special import entr

import neuralpolar as npl
from neuralpolar.compression import compress_file, decompress_file

TARGET = 0.01


def measure(folder, bits, flip, keys):
    random = np.random.default_rng(0)
    source, packed, similar, restored = (Path(folder, name) for name in "abcd")
    key = np.frombuffer(random.bytes(bits // 8), np.uint8)
    source.write_bytes(key.tobytes())
    sizes = compress_file(source, packed, "syndrome", flip=flip, target_fer=TARGET, overwrite=True)
    failed = 0
    for _ in range(keys):
        similar.write_bytes((key ^ np.packbits(random.random(bits) < flip)).tobytes())
        try:
            decompress_file(packed, restored, similar, overwrite=True)
            assert restored.read_bytes() == key.tobytes()
        except npl.InputError:
            failed += 1
    start = time.perf_counter()  # in a new process, which has to design the code again
    paths = f"source={packed}", f"target={restored}", f"side={similar}", "overwrite=true"
    subprocess.run([sys.executable, "-m", "neuralpolar", "decompress", *paths], check=True)
    entropy = bits * entr([flip, 1 - flip]).sum() / np.log(2)
    row = {"bits": bits, "flip": flip, "size": f"{8 * sizes.compressed / entropy:.2f}"}
    row |= {"failed": f"{failed} of {keys}", "seconds": f"{time.perf_counter() - start:.1f}"}
    print(row, flush=True)
    return row


CASES = [(4096, 0.036, 2000), (32_768, 0.002, 1000), (32_768, 0.11, 500), (106_000, 0.036, 500)]
with TemporaryDirectory() as folder:
    write_csv(Path(__file__).with_suffix(".csv"), [measure(folder, *case) for case in CASES])
