"""Kill a command at random moments, and copy what each kill leaves. It imports only once.

A moment is a count of function calls and returns since the run's first write. Unlike a time,
it falls in the same part of the run however fast or busy the machine is.
"""

import itertools
import os
import random
import shutil
import signal
import sys
from pathlib import Path

from neuralpolar.cli.main import main

LINE = sys.argv[1:]
RUNS = 5  # each is killed twice


def run(*arguments):
    sys.argv = ["neuralpolar", *arguments]
    return main()


def run_until(moment, out):
    """The exit status of a run that is killed at `moment`. One that ends records its length."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    clock = itertools.count()

    def tick(*_):
        if next(clock) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(lambda event, _: event == "os.rename" and sys.setprofile(tick))
    status = run(*LINE, f"out={out}", "resume=true")
    Path("length").write_text(str(next(clock)))
    os._exit(status)


assert run(*LINE, "out=imports", "input.steps=1", "trainer.steps=1") == 0
assert run_until(None, "whole") == 0
length, draw = int(Path("length").read_text()), random.Random(0)
for part in range(RUNS):
    first = draw.randrange(part * length // RUNS, (part + 1) * length // RUNS)
    for kill, moment in enumerate([first, draw.randrange(length - first)]):
        assert run_until(moment, f"cut{part}") == -signal.SIGKILL
        shutil.copytree(f"cut{part}", f"killed/{part}-{kill}")
for part in range(RUNS):
    assert run("train", f"resume=cut{part}") == 0
