"""Pointers for kernels. Unlike array slices they cost nothing to make or pass."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.vectors.simd import Vector, intrinsic, shuffle

_ALIGNMENT = 128
_INDEX = ir.IntType(32)


def workspace(count: int, dtype: Any, make: Any = np.empty) -> np.ndarray:
    """An array in which `vectors` finds room for `count` vectors."""
    return make(count * LANES + _ALIGNMENT, dtype)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """A pointer to an array's first number. The caller must keep the array alive."""
    return types.CPointer(array.dtype)(array), lambda c, b, _, args: _data(c, b, array, args[0])


@intrinsic
def vectors(_: Any, array: Any) -> Any:
    """A pointer to the first aligned vector in a `workspace`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(types.intp)
        address = builder.ptrtoint(_data(context, builder, array, arguments[0]), word)
        address = builder.and_(builder.add(address, word(_ALIGNMENT - 1)), word(-_ALIGNMENT))
        return builder.inttoptr(address, context.get_value_type(signature.return_type))

    return types.CPointer(Vector(array.dtype))(array), lower


@intrinsic
def on_stack(_: Any, count: Any) -> Any:
    """Room for a constant `count` of float vectors, until the caller returns."""

    def lower(context: Any, builder: Any, *_: Any) -> Any:
        vector = context.get_value_type(Vector(types.float32))
        return cgutils.alloca_once(builder, vector, count.literal_value)

    is_constant = isinstance(count, types.IntegerLiteral)
    return (types.CPointer(Vector(types.float32))(count), lower) if is_constant else None


def _recast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def lanes(_: Any, start: Any) -> Any:
    """A pointer to vectors, as a pointer to their lanes."""
    return types.CPointer(start.dtype.scalar)(start), _recast


@intrinsic
def keys(_: Any, start: Any) -> Any:
    """A pointer to vectors of floats, as a pointer to the integers with the same bits."""
    return types.CPointer(types.int32)(start), _recast


@intrinsic
def fours(_: Any, start: Any) -> Any:
    """A pointer to vectors of bytes, as a pointer to four of them at a time."""
    return types.CPointer(Vector(types.int32))(start), _recast


@intrinsic
def octets(_: Any, start: Any) -> Any:
    """Likewise, as vectors of 64 bytes."""
    return types.CPointer(Vector(types.int8, 4 * LANES))(start), _recast


@intrinsic
def at(_: Any, start: Any, offset: Any) -> Any:
    return start(start, types.intp), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


def _unaligned(builder: Any, address: Any) -> Any:
    return builder.bitcast(address, ir.VectorType(address.type.pointee, LANES).as_pointer())


@intrinsic
def load(_: Any, start: Any) -> Any:
    """The 16 numbers at a pointer."""
    return Vector(start.dtype)(start), lambda _, b, __, a: b.load(_unaligned(b, a[0]), align=1)


@intrinsic
def store(_: Any, start: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[1], _unaligned(builder, arguments[0]), align=1)
        return context.get_dummy_value()

    return types.none(start, value), lower


def _prefetcher(locality: int) -> Any:
    def typer(_: Any, start: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            given = builder.bitcast(arguments[0], cgutils.voidptr_t), *map(_INDEX, (0, locality, 1))
            kind = ir.FunctionType(ir.VoidType(), [own.type for own in given])
            name = "llvm.prefetch.p0"
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)
            return context.get_dummy_value()

        return types.none(start), lower

    typer.__name__ = f"fetch_{locality}"
    return intrinsic(typer)


# Ask for what is at a pointer, which need not be valid: to keep it, or to read it only once.
fetch, fetch_once = _prefetcher(3), _prefetcher(0)


def _transposed(builder: Any, tile: list[Any]) -> list[Any]:
    """Four rounds of interleaving transpose 16 vectors."""
    half = LANES // 2
    zips = [[side + i // 2 + i % 2 * LANES for i in range(LANES)] for side in (0, half)]
    for _ in range(LANES.bit_length() - 1):
        tile = [shuffle(builder, tile[i], tile[i + half], z) for i in range(half) for z in zips]
    return tile


def _transposed_by_fours(builder: Any, rows: list[Any], column: Any) -> list[Any]:
    """The four 32-bit numbers from `column` on. Loads do the work that shuffles are slow at."""
    four = ir.VectorType(rows[0].type.pointee, 4).as_pointer()

    def gathered(row: int) -> Any:
        places = [builder.bitcast(builder.gep(own, [column]), four) for own in rows[row::4]]
        a, b, c, d = (builder.load(place, align=1) for place in places)
        halves = (shuffle(builder, *pair, list(range(8))) for pair in ((a, b), (c, d)))
        return shuffle(builder, next(halves), next(halves), list(range(LANES)))

    zips = [
        [i // 4 * 4 + side + i % 4 // 2 + i % 2 * LANES for i in range(LANES)] for side in (0, 2)
    ]
    tile = [gathered(row) for row in range(4)]
    for _ in range(2):
        tile = [shuffle(builder, tile[i], tile[i + 2], z) for i in range(2) for z in zips]
    return tile


@intrinsic
def strip_in(_: Any, frames: Any, stride: Any, rows: Any, index: Any) -> Any:
    """`tile_in` for only four 32-bit numbers of each frame."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first, step, base, numbers = arguments
        counts = [context.get_constant(types.intp, i) for i in range(LANES)]
        outer = [builder.gep(first, [builder.mul(step, i)]) for i in counts]
        for i, value in enumerate(_transposed_by_fours(builder, outer, counts[0])):
            row = builder.load(builder.gep(numbers, [counts[i]]))
            builder.store(value, builder.gep(base, [row]), align=1)
        return context.get_dummy_value()

    return types.none(frames, types.intp, rows, index), lower


def _tile_copier(inwards: bool) -> Any:
    def typer(_: Any, frames: Any, stride: Any, rows: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            first, step, base, numbers = arguments
            counts = [context.get_constant(types.intp, i) for i in range(LANES)]
            offsets = (
                builder.load(builder.gep(step, [i])) if is_listed else builder.mul(step, i)
                for i in counts
            )
            outer = [_unaligned(builder, builder.gep(first, [offset])) for offset in offsets]
            inner = [builder.gep(base, [builder.load(builder.gep(numbers, [i]))]) for i in counts]
            sources, targets = (outer, inner) if inwards else (inner, outer)
            tile: Iterable[Any]
            if frames.dtype.bitwidth == 32:
                starts = [builder.bitcast(own, first.type) for own in sources]
                strips = (_transposed_by_fours(builder, starts, i) for i in counts[::4])
                tile = chain.from_iterable(strips)
            else:
                tile = _transposed(builder, [builder.load(source, align=1) for source in sources])
            for value, target in zip(tile, targets, strict=True):
                builder.store(value, target, align=1)
            return context.get_dummy_value()

        is_listed = isinstance(stride, types.CPointer)
        return types.none(frames, stride if is_listed else types.intp, rows, index), lower

    typer.__name__ = "tile_in" if inwards else "tile_out"
    return intrinsic(typer)


# Copy 16 numbers from each of 16 frames, `stride` apart, to the vectors rows[index[0]] to
# rows[index[15]], one frame a lane; and back. `stride` may also point to 16 offsets.
tile_in = _tile_copier(inwards=True)
tile_out = _tile_copier(inwards=False)
