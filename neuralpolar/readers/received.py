"""Received values, however a file arranges them, as the frames that a model takes."""

import math

import numpy as np

from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError
from neuralpolar.readers.arrays import Array


def as_frames(array: Array, layout: Layout, n: int, skip: int) -> tuple[Array, int]:
    """From a frame a row, or from one long series whose first `skip` rows are skipped.

    I and Q may be complex numbers or pairs of real ones. Also return the rows that are left over.
    """
    if layout.clustered:
        if len(array.shape) != 3 or array.dtype.kind == "c" or skip >= len(array):
            raise InputError(f"it holds {array}, but the decoder expects [strands, reads, letters]")
        return array.grouped(1, skip).mapped(lambda rows: rows[:, 0]), 0
    if layout.variable_length:
        return _words(array, skip), 0
    held, block = str(array), layout.block_shape(n)
    if array.dtype.kind == "c" and layout.real_values % 2:
        array = array.mapped(_real_part)
    in_a_row = math.prod(array.shape[1:]) * (2 if array.dtype.kind == "c" else 1)
    in_a_symbol = math.prod(block[1:]) * (2 if layout.is_complex else 1)
    in_a_frame = block[0] * in_a_symbol
    is_halved = layout.is_complex and in_a_row % 2
    if in_a_row == in_a_frame:
        rows = 1
    elif in_a_row and in_a_symbol % in_a_row == 0 and not is_halved:
        rows = in_a_frame // in_a_row
    else:
        turn = "; add transpose=true if frames are columns" * (len(array) == block[0])
        raise InputError(
            f"it holds {held}, but the decoder expects {layout}, with {block[0]} symbols in a "
            f"frame{turn}"
        )
    frames = array.grouped(rows, skip)
    if not len(frames):
        raise InputError(f"it holds {held}, less than one frame of {block[0]} symbols")

    def shaped(values: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(values) != layout.is_complex:
            pairs = np.ascontiguousarray(values, complex if np.iscomplexobj(values) else float)
            values = pairs.reshape(len(values), -1).view(complex if layout.is_complex else float)
        return values.reshape(len(values), *block)

    return frames.mapped(shaped), len(array) - skip - rows * len(frames)


def centred(frames: Array) -> Array:
    """Soft bits as signed numbers. Unsigned bytes have 128 for no idea."""
    is_offset = frames.dtype == np.uint8 and frames.read(0, 1).max() > 128
    return frames.mapped(lambda rows: rows - np.float32(128)) if is_offset else frames


def _words(array: Array, skip: int) -> Array:
    """A word a row, padded with -1. Nothing would part the words of a series, so it is just one."""
    if len(array.shape) > 2 or array.dtype.kind == "c" or skip >= len(array):
        raise InputError(
            f"it holds {array}, but the decoder expects one word a row, padded with -1"
        )
    words = array.grouped(1 if len(array.shape) == 2 else len(array) - skip, skip)
    return words.mapped(lambda rows: rows.reshape(len(rows), -1))


def _real_part(values: np.ndarray) -> np.ndarray:
    if values.imag.any():
        raise InputError("the source is complex, but the decoder expects real values")
    return values.real
