"""Start four unlike jobs on an empty kernel cache, kill some, and check what the cache then gives.

usage: python experiments/parallel_jobs.py [ROUNDS]

Each job compares its compiled decoder with the tensor path. A round takes about a minute.
"""

import os
import random
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

JOBS = "logits", "trellis", "logits-list", "trellis-list"


def wrong_frames(job):
    import torch

    import neuralpolar as npl

    torch.manual_seed(0)
    channel = npl.channels.ISI(1, 0.3) if "trellis" in job else npl.channels.AWGN(0.3)
    code, model = npl.PolarCode(64, range(40, 64)), npl.models.analytic(channel)
    y, size = channel(code.encode(torch.randint(2, (200, code.k)))), 4 if "list" in job else 1
    compiled, plain = (npl.Decoder(code, model, size, own)(y) for own in ("auto", "torch"))
    return int((compiled != plain).any(1).sum())


def one_round(draw):
    """The exit status of every job that was not killed, and then of all four once more."""
    with TemporaryDirectory() as folder:
        settings = os.environ | {"NUMBA_CACHE_DIR": folder, "OMP_NUM_THREADS": "1"}

        def start():
            return [subprocess.Popen([sys.executable, __file__, own], env=settings) for own in JOBS]

        jobs, victims = start(), draw.sample(range(len(JOBS)), draw.randint(0, 2))
        while not any(Path(folder).rglob("*.*l")) and jobs[0].poll() is None:
            time.sleep(0.001)  # until the first write, when the others are close to theirs
        for victim in victims:
            jobs[victim].kill()
            time.sleep(draw.random())
        statuses = [job.wait() for job in jobs]
        kept = [status for i, status in enumerate(statuses) if i not in victims]
        return kept + [job.wait() for job in start()]


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in JOBS:
        sys.exit(wrong_frames(sys.argv[1]) > 0)
    failures, draw = 0, random.Random(0)
    for number in range(int(sys.argv[1]) if sys.argv[1:] else 20):
        failures += any(statuses := one_round(draw))
        print(f"round {number}: exit statuses {statuses}", flush=True)
    sys.exit(f"{failures} round(s) went wrong" if failures else 0)
