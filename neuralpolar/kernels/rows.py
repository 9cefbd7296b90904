"""Moving between users' arrays, a frame a row, and vectors, a frame a lane."""

from neuralpolar.kernels import LANES
from neuralpolar.kernels.functions import Pointer
from neuralpolar.kernels.launch import routine
from neuralpolar.kernels.memory import at, lanes, tile_in, tile_out
from neuralpolar.kernels.simd import lane_numbers, splat, where


@routine
def spread(
    frames: Pointer,
    stride: int,
    count: int,
    columns: int,
    rows: Pointer,
    index: Pointer,
    group: int,
    step: int,
) -> None:
    """Copy column j of `count` frames to ``rows[index[j]]``, giving each frame `group` lanes.

    A group of more than 16 lanes fills further vectors, `step` apart. Spare lanes repeat a frame.
    """
    if count == LANES and columns >= LANES:
        for tile in range(0, columns, LANES):
            column = min(tile, columns - LANES)
            tile_in(at(frames, column), stride, rows, at(index, column))
        return
    for column in range(columns):
        row = splat(frames[column])
        for frame in range(1, count):
            row = where(lane_numbers() < frame * group, row, frames[frame * stride + column])
        for block in range((group + LANES - 1) // LANES):
            rows[index[column] + block * step] = row


@routine
def collect(rows: Pointer, index: Pointer, frames: Pointer, count: int, columns: int) -> None:
    """The reverse of `spread`, for one lane a frame."""
    if count == LANES and columns >= LANES:
        for tile in range(0, columns, LANES):
            column = min(tile, columns - LANES)
            tile_out(at(frames, column), columns, rows, at(index, column))
        return
    for frame in range(count):
        for column in range(columns):
            frames[frame * columns + column] = lanes(rows)[index[column] * LANES + frame]


@routine
def transform(bits: Pointer, size: int, blocks: int) -> None:
    """Arikan's transform in place, on `size` positions of `blocks` vectors each."""
    half, end = blocks, size * blocks
    if blocks == 1 and size >= 4:  # two stages at once, since their runs are too short for loops
        for i in range(0, size, 4):
            a, b, c, d = bits[i], bits[i + 1], bits[i + 2], bits[i + 3]
            bits[i], bits[i + 1], bits[i + 2] = a ^ b ^ c ^ d, b ^ d, c ^ d
        half = 4
    while half < end:
        start = 0
        while start < end:
            for i in range(start, start + half):
                bits[i] = bits[i] ^ bits[i + half]
            start += 2 * half
        half *= 2
