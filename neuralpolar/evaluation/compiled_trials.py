"""A batch of the coset method on AWGN, a few frames at a time from the bits to the count.

SC is so fast there that a whole batch's samples would take longer to pass through memory. The
frames, and so the counts, are those of `error_rates.count_batch`.
"""

import time
from collections import deque
from typing import Any

import numpy as np
import torch

from neuralpolar.codes.bits import random_key
from neuralpolar.decoding.compiled import CompiledDecoder
from neuralpolar.decoding.node_tables import NodeTable
from neuralpolar.devices import CPU
from neuralpolar.kernels.standalone import coding, noise
from neuralpolar.kernels.threads import in_threads
from neuralpolar.kernels.vectors.memory import workspace

_BITS_IN_A_TILE, _FEWEST_FRAMES = 2**18, 64


class Trials:
    """It keeps each thread's arrays between batches, since fresh ones cost page faults."""

    def __init__(self, kernel: CompiledDecoder, table: NodeTable, noise_var: float) -> None:
        self.kernel, self.table, self.deviation = kernel, table, noise_var**0.5
        self.step = max(_FEWEST_FRAMES, _BITS_IN_A_TILE // kernel.n)
        self.rooms: dict[int, tuple[Any, ...]] = {}

    def __call__(self, generator: torch.Generator, frames: int) -> tuple[int, int, float]:
        """The wrong frames, the wrong bits, and the seconds that decoding took."""
        keys, tiles = (random_key(generator), random_key(generator)), range(0, frames, self.step)
        waiting = deque([*tiles, *[None] * torch.get_num_threads()])

        def share(thread: int, *_: int) -> np.ndarray:
            if thread not in self.rooms:
                self.rooms[thread] = self._room()
            found = [(0, 0, 0.0)]
            while (first := waiting.popleft()) is not None:  # a slower core takes fewer tiles
                count = min(self.step, frames - first)
                found.append(self._tile(self.rooms[thread], keys, first, count))
            return np.sum(found, 0)

        wrong_frames, wrong_bits, seconds = np.transpose(in_threads(share, len(tiles), 1))
        return int(wrong_frames.sum()), int(wrong_bits.sum()), float(seconds.max())

    def _room(self) -> tuple[Any, ...]:
        n, k, step = self.kernel.n, self.kernel.code.k, self.step
        arrays: list[Any] = [np.empty((step, size), np.int8) for size in (n, k, n - k, k)]
        arrays += [np.empty((step, n), np.float32), np.empty(step, bool)]
        placement = self.kernel.code.placement(CPU)
        rows = [own.numpy() for own in (placement.on_channel, placement.info_set, placement.frozen_set)]
        return arrays, rows, self.kernel.room(self.table), workspace(n, np.int8)

    def _tile(self, room: Any, keys: Any, first: int, count: int) -> tuple[int, int, float]:
        (arrays, (sent, info_set, frozen_set), for_decoding, for_coding), n = room, self.kernel.n
        x, message, frozen, decoded, y, passed = (own[:count] for own in arrays)
        noise.bits_into(arrays[0].ravel().view(np.int32), first * n, keys[0])
        targets = (message, info_set), (frozen, frozen_set)
        coding.recode_into(n, for_coding, ((x, sent),), targets, 0, count)
        noise.send_into(x.ravel(), y.ravel(), first * n, keys[1], 1.0, self.deviation)
        begun = time.perf_counter()
        self.kernel.decode_into(self.table, for_decoding, (y, frozen, decoded, passed))
        seconds = time.perf_counter() - begun
        return *coding.count_differences(decoded, message), seconds
