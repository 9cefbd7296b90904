"""Moving between users' arrays, a frame a row, and vectors, a frame a lane."""

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.jit import inline, routine
from neuralpolar.backends.kernels.vectors.functions import Floats, Pointer
from neuralpolar.backends.kernels.vectors.memory import at, fetch, fours, lanes, tile_in, tile_out
from neuralpolar.backends.kernels.vectors.simd import lane_numbers, splat, where


@inline
def _fetch_ahead(frames: Pointer, stride: int, column: int) -> None:
    """A tile's share of the next 16 frames, if they are bytes. Tiles are too thin to draw them."""
    for line in range(4):
        fetch(at(frames, LANES * (stride + column) + 64 * line))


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
            _fetch_ahead(frames, stride, tile)
            tile_in(at(frames, column), stride, rows, at(index, column))
        return
    for column in range(columns):
        row = splat(frames[column])
        if count > 1:
            row = where(lane_numbers() < group, row, frames[stride + column])
        rows[index[column]] = row
    for frame in range(2, count):
        before = lane_numbers() < frame * group
        for column in range(columns):
            value = frames[frame * stride + column]
            rows[index[column]] = where(before, rows[index[column]], value)
    for block in range(1, (group + LANES - 1) // LANES):
        for column in range(columns):
            rows[index[column] + block * step] = rows[index[column]]


@routine
def collect(rows: Pointer, index: Pointer, frames: Pointer, count: int, columns: int) -> None:
    """The reverse of `spread`, for one lane a frame."""
    if count == LANES and columns >= LANES:
        for tile in range(0, columns, LANES):
            column = min(tile, columns - LANES)
            _fetch_ahead(frames, columns, tile)
            tile_out(at(frames, column), columns, rows, at(index, column))
        return
    for frame in range(count):
        for column in range(columns):
            frames[frame * columns + column] = lanes(rows)[index[column] * LANES + frame]


@inline
def add_second_half(bits: Pointer, half: int) -> None:
    """XOR ``bits[half : 2 * half]`` into ``bits[:half]``, which starts at a multiple of `half`."""
    if half & 3:
        for i in range(half):
            bits[i] = bits[i] ^ bits[half + i]
    else:
        wide, half = fours(bits), half >> 2
        for i in range(half):
            wide[i] = wide[i] ^ wide[half + i]


@inline
def sum_by_halves(items: Pointer, count: int) -> Floats:
    """Add them up in place, in the order of the bit nodes. So every kernel rounds alike."""
    while count > 1:
        count >>= 1
        for i in range(count):
            items[i] = items[i] + items[count + i]
    return items[0]


@routine
def transform(bits: Pointer, size: int, blocks: int) -> None:
    """Arikan's transform in place, on `size` positions of `blocks` vectors each."""
    half, end = blocks, size * blocks
    if blocks == 1 and size >= 16:  # four stages at once, since their runs are too short for loops
        for i in range(0, size, 4):
            _two_stages(at(bits, i))
        for i in range(0, size >> 2, 4):
            _two_stages(at(fours(bits), i))
        half = 16
    while half < end:
        start = 0
        while start < end:
            add_second_half(at(bits, start), half)
            start += 2 * half
        half *= 2


@inline
def _two_stages(bits: Pointer) -> None:
    a, b, c, d = bits[0], bits[1], bits[2], bits[3]
    bits[0], bits[1], bits[2] = a ^ b ^ c ^ d, b ^ d, c ^ d
