"""The receivers that adapt: OFDM slots, and OFDM recordings of growing length."""

from functools import partial
from typing import Any

import numpy as np
import torch

from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import Multipath
from neuralpolar.channels.sources import Simulation
from neuralpolar.links.capture import Capture
from neuralpolar.links.ofdm.adaptive import fit_adaptive
from neuralpolar.links.ofdm.grid import OFDM

_GRID = OFDM(64, 16, [*range(-26, 0), *range(1, 27)])


def receiver_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    """From outputs to observations. A recording is also found and followed, on the host."""
    rows, frames = [], 8 if quick else bench.frames(256)
    slots = {
        "16-QAM slots with pilots": Multipath(10, 32, 16),
        "BPSK slots without pilots": Multipath(8, 32 if quick else 128, 2, None, noise_var=2),
    }
    for name, link in slots.items():
        bench.show(name)
        receiver = fit_adaptive(link.layout, source := Simulation(link), bench.generator)
        for count in frames, 10 * frames:
            y = source.draw(count, link.slot.data * link.layout.bits_per_symbol, bench.generator).y
            rows.append(_row(bench, name, y.numel(), partial(receiver, y)))
    for symbols in (40, 400) if quick else (2000, 20_000):
        bench.show(name := "a raw 16-QAM recording")
        sent, samples = _recording(symbols)
        rows.append(_row(bench, name, sent.size, partial(_observed, sent, samples)))
    return rows


def _row(bench: Bench, name: str, cells: int, job: Any) -> dict[str, Any]:
    megabytes, seconds = bench.working_megabytes(job), bench.fastest(job)
    speed = {"seconds": seconds, "million_cells_per_second": cells / seconds / 1e6}
    return {"input": name, "cells": cells, **speed, "working_megabytes": megabytes}


def _recording(symbols: int) -> tuple[np.ndarray, np.ndarray]:
    """With an echo, a carrier's offset and noise at 18 dB."""
    random = np.random.default_rng(0)
    x = random.choice([-3, -1, 1, 3], (symbols, len(_GRID.carriers), 2)) @ np.array([1, 1j])
    y = np.convolve(np.pad(_GRID.modulate(x), 500), [1, 0, 0.4j])
    noise = random.normal(0, 0.3, (len(y), 2)) @ np.array([1, 1j])
    return x, y * np.exp(0.01j * np.arange(len(y))) + noise


def _observed(x: np.ndarray, y: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(Capture(x, y, ofdm=_GRID).aligned.y)
