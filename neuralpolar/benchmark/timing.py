"""Clocks and memory gauges."""

import ctypes
import platform
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel
from neuralpolar.checks import Config
from neuralpolar.codes.polar import PolarCode
from neuralpolar.devices import now
from neuralpolar.seeds import random_bits

Job = Callable[[], object]
Rows = list[Config]


@dataclass(frozen=True)
class Bench:
    """Where and how long to measure.

    Attributes:
        generator: Draws all samples, on the device under test.
        quick: Whether to take tiny sizes and one round, only to check that everything runs.
        show: Is told what is being measured.
    """

    generator: torch.Generator
    quick: bool
    show: Callable[[str], None]

    @property
    def device(self) -> torch.device:
        return self.generator.device

    def frames(self, on_a_cpu: int) -> int:
        """A GPU needs larger batches."""
        return on_a_cpu if self.device.type == "cpu" else 16 * on_a_cpu

    @property
    def most_frames(self) -> int:
        """The largest batch for a (1024, 512) code."""
        return 32 if self.quick else 2**16 if self.device.type == "cpu" else 2**18

    def transmit(self, code: PolarCode, channel: Channel, frames: int) -> tuple[Tensor, Tensor]:
        """Random messages, and the channel's outputs for their codewords."""
        messages = random_bits((frames, code.k), self.generator, self.device)
        return messages, channel(code.encode(messages, generator=self.generator), self.generator)

    def time(self, job: Job) -> float:
        start = now(self.device)
        job()
        return now(self.device) - start

    def fastest(self, job: Job) -> float:
        """The shortest time of a job in one round."""
        end = time.perf_counter() + (0 if self.quick else 0.4)
        best = self.time(job)
        while time.perf_counter() < end:
            best = min(best, self.time(job))
        return best

    def race(self, jobs: Sequence[Job], rounds: int = 5) -> list[float]:
        """The shortest time of each job. They take turns, so that drift in speed reaches all."""
        times = [[self.fastest(job) for job in jobs] for _ in range(1 if self.quick else rounds)]
        return [min(column) for column in zip(*times, strict=True)]

    def working_megabytes(self, job: Callable[[], Tensor]) -> float | None:
        """The peak memory that a job adds, apart from its result. None where it cannot be read."""
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
            before = torch.cuda.memory_allocated(self.device)
            result = job()
            return (torch.cuda.max_memory_allocated(self.device) - before - result.nbytes) / 1e6
        if self.device.type != "cpu":
            return None
        try:
            ctypes.CDLL("libc.so.6").malloc_trim(0)  # or the job would reuse pages unnoticed
            Path("/proc/self/clear_refs").write_text("5")
        except OSError:
            return None
        before = _peak_resident_bytes()
        result = job()
        return max(0, _peak_resident_bytes() - before - result.nbytes) / 1e6


def frame_error_rate(decoded: Tensor, messages: Tensor) -> float:
    return (decoded != messages[: len(decoded)]).any(1).float().mean().item()


def _peak_resident_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return device.type
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"{name}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
