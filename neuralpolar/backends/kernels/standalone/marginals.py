"""The BCJR algorithm on dense trellis sections."""

import math

import numpy as np

from neuralpolar.backends.kernels.jit import kernel
from neuralpolar.backends.kernels.threads import in_threads

_FLOATS_FOR_A_THREAD = 2**18


@kernel
def _bcjr(sections: np.ndarray, logits: np.ndarray) -> None:
    frames, n, _, size, _ = sections.shape
    before, after, earlier = np.empty((n + 1, size)), np.empty(size), np.empty(size)
    for frame in range(frames):
        before[:] = 0
        before[0], after[:] = 1, 1
        for time in range(n):
            section, total = sections[frame, time], 0.0
            for start in range(size):
                weight = before[time, start]
                for end in range(size):
                    either = section[0, start, end] + section[1, start, end]
                    before[time + 1, end] += weight * either
            for end in range(size):
                total += before[time + 1, end]
            for end in range(size):
                before[time + 1, end] /= total
        for time in range(n - 1, -1, -1):
            section, zero, one, total = sections[frame, time], 0.0, 0.0, 0.0
            for start in range(size):
                with_zero = with_one = 0.0
                for end in range(size):
                    with_zero += section[0, start, end] * after[end]
                    with_one += section[1, start, end] * after[end]
                zero += before[time, start] * with_zero
                one += before[time, start] * with_one
                earlier[start] = with_zero + with_one
                total += earlier[start]
            for start in range(size):
                after[start] = earlier[start] / total
            logits[frame, time] = np.log(max(one, 1e-300) / max(zero, 1e-300))


def bit_logits(sections: np.ndarray) -> np.ndarray:
    """``[frames, n]``, from positive sections ``[frames, n, 2, S, S]``."""
    logits = np.empty(sections.shape[:2])

    def task(_: int, start: int, stop: int) -> None:
        _bcjr(sections[start:stop], logits[start:stop])

    in_threads(task, len(sections), max(1, _FLOATS_FOR_A_THREAD // math.prod(sections.shape[1:])))
    return logits


@kernel
def forward_pass(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`models.trellis.forward_algorithm`, in single precision."""
    n, chains, size, _ = steps.shape
    states, logs = np.zeros((n + 1, chains, size), np.float32), np.zeros(chains)
    states[0] = 1 / size
    for time in range(n):
        for chain in range(chains):
            total = np.float32(0)
            for start in range(size):
                weight = states[time, chain, start]
                for end in range(size):
                    states[time + 1, chain, end] += weight * steps[time, chain, start, end]
            for end in range(size):
                total += states[time + 1, chain, end]
            for end in range(size):
                states[time + 1, chain, end] /= total
            logs[chain] += np.log(total)
    return states, logs.astype(np.float32)
