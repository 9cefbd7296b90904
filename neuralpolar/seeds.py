"""Independent random streams from one seed, and random bits from a stream."""

import math
import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.kernels import standalone
from neuralpolar.tensors import BIT, BULK


class Purpose(IntEnum):
    """What samples are for. Each has its own stream, so nothing is tested on what made it."""

    SET_UP = 0
    TRAINING = 1
    VALIDATION = 2
    DESIGN = 3
    TEST = 4
    SIZING = 5


def stream(seed: int, purpose: Purpose, device: torch.device, *place: int) -> torch.Generator:
    """A generator for one purpose and `place`, such as a step and a rank."""
    (state,) = np.random.SeedSequence(seed, spawn_key=(purpose, *place)).generate_state(1)
    return torch.Generator(device).manual_seed(int(state))


def seed_globals(generator: torch.Generator) -> None:
    """Seed the generators of PyTorch, NumPy and Python, for code that takes none."""
    seed = generator.initial_seed()
    torch.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)


@contextmanager
def seeded_globals(generator: torch.Generator) -> Iterator[None]:
    """Seed the global generators for a block, and then put their states back."""
    states = np.random.get_state(), random.getstate()
    kind = generator.device.type if generator.device.type in ("mps", "xpu") else "cuda"
    devices = [generator.device] * (generator.device.type == kind)
    with torch.random.fork_rng(devices, device_type=kind):
        seed_globals(generator)
        try:
            yield
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])


def borrowed_globals(generator: torch.Generator) -> AbstractContextManager[None]:
    """Seed the global generators for a block, with a stream apart from the generator's own."""
    return seeded_globals(stream(generator.initial_seed(), Purpose.SET_UP, generator.device))


@contextmanager
def undone_on_failure(generator: torch.Generator) -> Iterator[None]:
    """Rewind the generator if the block fails, so that a smaller batch draws the same frames."""
    state = generator.get_state()
    try:
        yield
    except BaseException:
        generator.set_state(state)
        raise


def offspring(generator: torch.Generator, device: torch.device) -> torch.Generator:
    """A generator on another device, seeded by a draw from this one."""
    seed = torch.randint(2**31 - 1, (), generator=generator, device=generator.device)
    return torch.Generator(device).manual_seed(int(seed))


def random_bits(
    shape: tuple[int, ...], generator: torch.Generator | None, device: torch.device
) -> Tensor:
    count = math.prod(shape)
    if device.type != "cpu" or count < BULK:
        return torch.randint(2, shape, generator=generator, device=device, dtype=BIT)
    return torch.from_numpy(standalone.noise.bits(count, random_key(generator))).view(shape)


def random_key(generator: torch.Generator | None) -> np.ndarray:
    """What the kernels that draw bits or noise start from."""
    return torch.randint(2**32, (2,), generator=generator, device="cpu").numpy()
