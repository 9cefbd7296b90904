"""The walk for up to 16 frames of a binary source, as `compression` does it with tensors.

`law` holds the nodes, and a section for each value of the side information. `words` and `side` are
``[frames, n]``.
"""

import numpy as np

from neuralpolar.backends.kernels import LANES, ONE
from neuralpolar.backends.kernels.jit import kernel, routine
from neuralpolar.backends.kernels.vectors.functions import Pointer
from neuralpolar.backends.kernels.vectors.memory import at, lanes, pointer, vectors
from neuralpolar.backends.kernels.vectors.rows import collect, spread, transform
from neuralpolar.backends.kernels.walks.range_coder import Oracle
from neuralpolar.backends.kernels.walks.shaping import Shaper
from neuralpolar.backends.kernels.walks.walk import walk


@routine
def _look_up(items: Pointer, sections: np.ndarray, side: np.ndarray, positions: np.ndarray) -> None:
    """Make the root's embeddings. Spare lanes repeat the last frame."""
    (frames, n), width = side.shape, sections.shape[1]
    table, values = pointer(sections), pointer(side)
    for time in range(n):
        item = lanes(at(items, (n + positions[time]) * width))
        for lane in range(LANES):
            section = at(table, values[min(lane, frames - 1) * n + time] * width)
            for i in range(width):
                item[i * LANES + lane] = section[i]


@kernel
def code_words(
    law: tuple, plan: tuple, buffers: tuple, words: np.ndarray, side: np.ndarray, coder: tuple
) -> None:
    """Pass `words` to an encoding range coder, or fill them from a decoding one."""
    (nodes, sections), (steps, positions), (state, stream) = law, plan, coder
    items, bits, (frames, n) = vectors(buffers[0]), vectors(buffers[1]), words.shape
    _look_up(items, sections, side, positions)
    spread(pointer(words), n, frames, n, bits, pointer(positions), ONE, ONE)
    transform(bits, n, ONE)
    oracle = Oracle(ONE, frames, pointer(state), pointer(stream))
    walk(nodes, oracle, items, steps, items, bits)
    collect(bits, pointer(positions), pointer(words), frames, n)


@kernel
def complete(
    law: tuple,
    plan: tuple,
    buffers: tuple,
    words: np.ndarray,
    side: np.ndarray,
    thresholds: np.ndarray,
) -> None:
    """Turn u into x in place, once each bit whose odds are above its threshold is flipped."""
    (nodes, sections), (steps, positions) = law, plan
    items, bits, (frames, n) = vectors(buffers[0]), vectors(buffers[1]), words.shape
    _look_up(items, sections, side, positions)
    for i in range(n):
        for lane in range(LANES):
            lanes(bits)[i * LANES + lane] = words[min(lane, frames - 1), i]
    walk(nodes, Shaper(ONE, pointer(thresholds)), items, steps, items, bits)
    collect(bits, pointer(positions), pointer(words), frames, n)
