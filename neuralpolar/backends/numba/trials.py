"""The coset method for SC on AWGN, a tile of frames at a time from the noise to the count.

SC is so fast there that making a whole batch's samples would take longer than decoding them. The
channel is symmetric, so the chance of an error does not depend on the word that is sent. All tiles
of a batch therefore send the same random words, and every frame gets its own noise. The words are
random and not zero since 8-bit logits can tie, and a tie is decided as 0.
"""

import time
from collections import deque

import numpy as np
import torch

from neuralpolar.backends.kernels.standalone import coding, noise
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.numba.decoder import NumbaDecoder
from neuralpolar.codes.polar import PolarCode
from neuralpolar.devices import CPU
from neuralpolar.seeds import random_bits, random_key

_BITS_IN_A_TILE, _FEWEST_FRAMES = 2**18, 64


class Trials:
    """It keeps each thread's arrays between batches, since fresh ones cost page faults."""

    def __init__(self, kernel: NumbaDecoder, code: PolarCode, noise_var: float) -> None:
        self.kernel, self.code, self.deviation = kernel, code, noise_var**0.5
        self.step = max(_FEWEST_FRAMES, _BITS_IN_A_TILE // kernel.n)
        self.by_thread: dict[int, tuple] = {}

    def __call__(self, generator: torch.Generator, frames: int) -> tuple[int, int, float]:
        """The wrong frames, the wrong bits, and the seconds that decoding took."""
        x, key = random_bits((self.step, self.kernel.n), generator, CPU), random_key(generator)
        words = [bits.contiguous().numpy() for bits in (x, *self.code.split(x))]
        tiles = range(0, frames, self.step)
        waiting = deque([*tiles, *[None] * torch.get_num_threads()])

        def share(thread: int, *_: int) -> np.ndarray:
            if thread not in self.by_thread:
                results = np.empty_like(words[1]), np.empty(self.step, bool)
                self.by_thread[thread] = np.empty(x.shape, "f4"), *results
            arrays, counts = self.by_thread[thread], [(0, 0, 0.0)]
            while (first := waiting.popleft()) is not None:  # a slower core takes fewer tiles
                tile = [array[: frames - first] for array in (*words, *arrays)]
                counts.append(self._tile(tile, first, key))
            return np.sum(counts, 0)

        wrong_frames, wrong_bits, seconds = np.transpose(in_threads(share, len(tiles), 1))
        return int(wrong_frames.sum()), int(wrong_bits.sum()), float(seconds.max())

    def _tile(self, arrays: list, first: int, key: np.ndarray) -> tuple[int, int, float]:
        x, message, frozen, y, decoded, passed = arrays
        noise.send_into(x.ravel(), y.ravel(), first * self.kernel.n, key, 1.0, self.deviation)
        begun = time.perf_counter()
        self.kernel.batch.run((y, frozen, decoded, passed), self.kernel.table.weights())
        seconds = time.perf_counter() - begun
        wrong_frames, wrong_bits = coding.count_differences(decoded, message)
        return wrong_frames, wrong_bits, seconds
