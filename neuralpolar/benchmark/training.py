"""How training uses the CPU's threads, alone and beside another program."""

import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import Ising
from neuralpolar.devices import using_threads
from neuralpolar.display import silenced
from neuralpolar.models import NSC, NeuralTrellis
from neuralpolar.workflows.train import train

_BRIEF: dict[str, Any] = {
    "tutor": False,
    "validation_frames": 2,
    "test_frames": 2,
    "progress": False,
}
_CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "neural_trellis, default steps": (NeuralTrellis, {"steps": 500}),
    "nsc, default steps": (NSC, {"steps": 200}),
    "nsc, steps of 16 blocks of 1024": (NSC, {"steps": 20, "batch_size": 16, "n": 1024}),
}


@contextmanager
def _busy_process() -> Iterator[None]:
    """It ends with its input, so it cannot outlive this one."""
    program = "import sys, threading as t\n(w := t.Thread(target=sys.stdin.read)).start()\n"
    command = sys.executable, "-c", program + "while w.is_alive(): pass"
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        yield


@torch.enable_grad()
def _train(kind: Any, options: dict[str, Any], threads: int, is_crowded: bool) -> None:
    with using_threads(threads), silenced(), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # so few steps learn little
        if is_crowded:
            stack.enter_context(_busy_process())
        train(Ising(), kind(), device="cpu", **_BRIEF | options)


def training_times(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    """Whole calls of `train`."""
    rows, threads, bench = [], torch.get_num_threads(), replace(bench, rounds=min(bench.rounds, 3))
    for name, (kind, options) in _CASES.items():
        bench.show(name)
        _train(kind, brief := options | {"steps": 1}, threads, False)
        job = partial(_train, kind, brief if quick else options)
        setups = (1, False), (threads, False), (threads, True)
        one, every, crowded = bench.race([partial(job, *own) for own in setups])
        rows.append(
            {
                "training": name,
                "seconds_on_one_thread": one,
                "speed_with_all_threads": one / every,
                "time_beside_a_busy_process": crowded / one,
            }
        )
    return rows
