"""Export decoders as ONNX, and run each file on new frames in a process without PyTorch.

All of it takes one thread. The codes have rate 1/2 on AWGN and 0.3 on the Ising channel.
"""

import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from figures import write_csv

import neuralpolar as npl

RUNNER = """
import sys, time
import numpy as np, onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
start = time.perf_counter()
session, y = onnxruntime.InferenceSession("decoder.onnx", options), np.load("y.npy")
loaded = time.perf_counter()
found = [session.run(None, {"y": batch}) for batch in np.split(y, len(y) // 100)]
message, passed = map(np.concatenate, zip(*found))
seconds = loaded - start, time.perf_counter() - loaded
np.savez("found.npz", message=message, passed=passed, seconds=seconds)
assert "torch" not in sys.modules
"""
FRAMES = 1000

torch.set_num_threads(1)
awgn, ising, rows = npl.channels.AWGN(ebn0_db=1.5, rate=0.5), npl.channels.Ising(), []
kinds = {
    "logits": (npl.models.analytic(awgn), awgn, 0.5),
    "ising-trellis": (npl.load("ising-trellis"), ising, 0.3),
    "ising-nsc": (npl.load("ising-nsc"), ising, 0.3),
}
for n, name, size in product((256, 1024), kinds, (1, 8)):
    (model, channel, rate), crc = kinds[name], "crc11" if size > 1 else None
    code = npl.design_code(model, channel, n, round(rate * n), crc=crc, frames=2000)
    decoder, generator = npl.Decoder(code, model, size), torch.Generator().manual_seed(1)
    message = torch.randint(2, (FRAMES, code.k), generator=generator)
    y = channel(code.encode(message), generator=generator).float()
    decoder(y[:100])
    start, ours = time.perf_counter(), decoder.checked(y)
    spent = time.perf_counter() - start
    with TemporaryDirectory() as folder:
        file = npl.export(decoder, Path(folder, "decoder.onnx"))
        np.save(Path(folder, "y.npy"), y.numpy())
        subprocess.run([sys.executable, "-c", RUNNER], cwd=folder, check=True)
        theirs = dict(np.load(Path(folder, "found.npz")))
    is_same = (theirs["message"] == ours.message.numpy()).all(1)
    is_same &= theirs["passed"] == ours.passed.numpy()
    rows.append(
        {
            "model": name,
            "n": n,
            "list_size": size,
            "fer": (ours.message != message).any(1).sum().item() / FRAMES,
            "agreement": float(is_same.mean()),
            "export_seconds": round(file.seconds),
            "megabytes": round(file.bytes / 1e6, 2),
            "load_seconds": round(theirs["seconds"][0], 1),
            "onnx_frames_per_second": round(FRAMES / theirs["seconds"][1]),
            "our_frames_per_second": round(FRAMES / spent),
        }
    )
    print(rows[-1], flush=True)
    write_csv(Path(__file__).with_suffix(".csv"), rows)
