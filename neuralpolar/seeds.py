"""Independent random streams from one seed."""

from enum import IntEnum

import numpy as np
import torch


class Purpose(IntEnum):
    """What samples are for. Each has its own stream, so nothing is tested on what made it."""

    SET_UP = 0
    TRAINING = 1
    VALIDATION = 2
    DESIGN = 3
    TEST = 4


def stream(seed: int, purpose: Purpose, device: torch.device, *place: int) -> torch.Generator:
    """A generator for one purpose and `place`, such as a step and a rank."""
    (state,) = np.random.SeedSequence(seed, spawn_key=(purpose, *place)).generate_state(1)
    return torch.Generator(device).manual_seed(int(state))
