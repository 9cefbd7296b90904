"""With a GPU the CUDA back end runs on it. Otherwise its source runs on the host."""

from contextlib import nullcontext
from dataclasses import dataclass

import pytest
import torch
from host_cuda import as_a_gpu

HAS_GPU = torch.cuda.is_available()


@dataclass(frozen=True)
class Target:
    """A back end, and the device of its tensors."""

    name: str
    device: str


@pytest.fixture
def cuda():
    with nullcontext() if HAS_GPU else as_a_gpu():
        yield Target("cuda", "cuda" if HAS_GPU else "cpu")


@pytest.fixture(params=["numba", "cuda"])
def target(request):
    return Target("numba", "cpu") if request.param == "numba" else request.getfixturevalue("cuda")
