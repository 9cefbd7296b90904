"""Kill a command at random moments, and copy what each kill leaves. It imports only once."""

import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

from neuralpolar.cli.main import main

LINE = sys.argv[1:]


def run(*extra):
    sys.argv = ["neuralpolar", *LINE, *extra]
    return main()


def start(*extra):
    return os.fork() or os._exit(run(*extra))


def last_start():
    return [path.stat().st_mtime_ns for path in Path("cut").glob("config.yaml")]


assert run("out=imports", "input.steps=1", "trainer.steps=1") == 0
began = time.perf_counter()
assert run("out=whole") == 0
duration, draw = time.perf_counter() - began, random.Random(0)
kills = 0
while kills < 10:
    before, child = last_start(), start("out=cut", "resume=true")
    # The moments count from the run's first write, so that they fall in it on any machine.
    while last_start() == before and time.perf_counter() < began + 600:
        time.sleep(0.005)
    time.sleep(draw.uniform(0, 0.8 * duration))
    os.kill(child, signal.SIGKILL)
    if os.waitpid(child, 0)[1] == 0:  # it had finished, so another run begins
        Path("cut").rename(f"cut{kills}-{child}")
    else:
        shutil.copytree("cut", f"killed/{kills}")
        kills += 1
sys.argv = ["neuralpolar", "train", "resume=cut"]
sys.exit(main())
