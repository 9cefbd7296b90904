"""Helpers that several test files share."""

import tracemalloc
from pathlib import Path

import pytest
import torch

import neuralpolar as npl

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"

MODELS = {
    "exact": lambda: npl.models.memoryless(npl.channels.Ising()),
    "minsum": lambda: npl.models.memoryless(npl.channels.Ising(), "minsum"),
    "trellis": lambda: npl.models.analytic(npl.channels.Ising()),
    "nsc": lambda: npl.models.NSC(embedding=4, hidden=8, window=1),
    "neural_trellis": lambda: npl.models.NeuralTrellis(states=3, hidden=8, window=1),
}


def random_model(name, random):
    """Each takes real outputs, so ties have probability zero."""
    torch.manual_seed(int(random.integers(1000)))
    if name in ("exact", "minsum"):
        return npl.models.memoryless(npl.channels.AWGN(0.7), name)
    if name == "trellis":
        return npl.models.analytic(npl.channels.ISI(int(random.integers(1, 5)), 0.7))
    sizes = [int(size) for size in random.integers([2, 1, 1], [7, 20, 4])]
    model = npl.models.NSC(*sizes) if name == "nsc" else npl.models.NeuralTrellis(sizes[0])
    for weights in model.parameters():  # fresh weights give logits that hardly depend on y
        torch.nn.init.normal_(weights, std=2 / weights.shape[-1] ** 0.5)
    return model


def seeded(seed=0, device="cpu"):
    return torch.Generator(device).manual_seed(seed)


def bits(*shape, seed=0):
    return torch.randint(2, shape, generator=seeded(seed))


def peak_memory(job):
    """The most bytes that Python and NumPy hold for a job, as the lower of two runs.

    Now and then Python rebuilds its table of interned strings, which takes megabytes, once.
    """
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        try:
            job()
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return min(peaks)


def outside_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data {name} is not in ../shared/data")
    return path


def agrees(count, errors, frames, sigmas=3.5):
    """Whether a measured FER and a published one differ by less than `sigmas` standard errors."""
    pooled = (count.frame_errors + errors) / (count.frames + frames)
    spread = (pooled * (1 - pooled) * (1 / count.frames + 1 / frames)) ** 0.5
    return abs(count.fer - errors / frames) < sigmas * spread
