"""A batch of the coset method on AWGN, a few frames at a time from the bits to the count.

SC is so fast there that a whole batch's samples would take longer to pass through memory. The
frames, and so the counts, are those of `error_rates.count_batch`.
"""

import time
from typing import Any

import numpy as np
import torch

from neuralpolar.channels.gaussian import noise_key
from neuralpolar.codes.bits import random_octets
from neuralpolar.decoding.compiled import CompiledDecoder
from neuralpolar.decoding.node_tables import NodeTable
from neuralpolar.devices import CPU
from neuralpolar.kernels.standalone import coding, noise
from neuralpolar.kernels.threads import in_threads
from neuralpolar.kernels.vectors.memory import workspace

_BITS_IN_A_TILE, _FEWEST_FRAMES = 2**18, 64


def trials(
    kernel: CompiledDecoder,
    table: NodeTable,
    channel: Any,
    generator: torch.Generator,
    frames: int,
) -> tuple[int, int, float]:
    """The wrong frames, the wrong bits, and the seconds that decoding took."""
    code, n, placement = kernel.code, kernel.n, kernel.code.placement(CPU)
    octets, key = random_octets(frames * n, generator), noise_key(generator)
    step, deviation = max(_FEWEST_FRAMES, _BITS_IN_A_TILE // n), channel.noise_var**0.5
    sent_rows, wanted = placement.on_channel.numpy(), (placement.info_set, placement.frozen_set)
    info_set, frozen_set = (own.numpy() for own in wanted)

    def share(_: int, start: int, stop: int) -> tuple[Any, ...]:
        rooms, found = (kernel.room(table), workspace(n, np.int8)), []
        buffers: list[Any] = [
            np.empty((step, size), np.int8) for size in (n, code.k, n - code.k, code.k)
        ]
        buffers += [np.empty((step, n), np.float32), np.empty(step, bool)]
        for first in range(start, stop, step):
            count = min(step, stop - first)
            x, message, frozen, decoded, y, passed = (own[:count] for own in buffers)
            coding.unpack_into(octets[first * n // 8 :], x.reshape(-1).view(np.int64))
            noise.send_into(x.reshape(-1), y.reshape(-1), first * n, key, 1.0, deviation)
            targets = (message, info_set), (frozen, frozen_set)
            coding.recode_into(n, rooms[1], ((x, sent_rows),), targets, 0, count)
            begun = time.perf_counter()
            kernel.decode_into(table, rooms[0], (y, frozen, decoded, passed))
            seconds = time.perf_counter() - begun
            found.append((*coding.count_differences(decoded, message), seconds))
        return tuple(map(sum, zip(*found, strict=True)))

    wrong_frames, wrong_bits, seconds = zip(*in_threads(share, frames, step), strict=True)
    return sum(wrong_frames), sum(wrong_bits), max(seconds)
