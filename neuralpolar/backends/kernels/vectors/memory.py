"""Pointers for kernels. Unlike array slices they cost nothing to make or pass."""

from collections.abc import Callable, Iterable
from itertools import accumulate, chain
from typing import Any

import numpy as np
from llvmlite.ir import IntType, Value, VectorType, VoidType
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.vectors.primitives import (
    INDEX,
    Site,
    Vector,
    cpu_features,
    primitive,
)

_ALIGNMENT = 128
_FLOAT_VECTORS = types.CPointer(Vector(types.float32))


def workspace(count: int, dtype: type, make: Callable = np.empty) -> np.ndarray:
    """An array in which `vectors` finds `count` aligned vectors."""
    return make(count * LANES + _ALIGNMENT, dtype)


def _data(site: Site, array: Value) -> Value:
    return site.context.make_array(*site.signature.args)(site.context, site.builder, array).data


@primitive(lambda array: types.CPointer(array.dtype)(array))
def pointer(site: Site, array: Value) -> Value:
    """A pointer to an array's first number. The caller must keep the array alive."""
    return _data(site, array)


@primitive(lambda array: types.CPointer(Vector(array.dtype))(array))
def vectors(site: Site, array: Value) -> Value:
    """A pointer to the first aligned vector in a `workspace`."""
    builder, word = site.builder, site.context.get_value_type(types.intp)
    address = builder.add(builder.ptrtoint(_data(site, array), word), word(_ALIGNMENT - 1))
    return builder.inttoptr(builder.and_(address, word(-_ALIGNMENT)), site.result)


@primitive(lambda start, shape: types.Array(start.dtype, len(shape), "C")(start, shape))
def as_array(site: Site, start: Value, shape: Value) -> Value:
    """`numba.carray`, which needs Numba's runtime where this does not."""
    sizes = cgutils.unpack_tuple(site.builder, shape)
    return array_at(site, site.signature.return_type, start, sizes)


def array_at(site: Site, kind: types.Type, start: Value, shape: list[Value]) -> Value:
    """An array that does not own its memory."""
    array = site.context.make_array(kind)(site.context, site.builder)
    itemsize = cgutils.intp_t(site.context.get_abi_sizeof(array.data.type.pointee))
    strides = list(accumulate(shape[:0:-1], site.builder.mul, initial=itemsize))[::-1]
    populate_array(
        array, site.builder.bitcast(start, array.data.type), shape, strides, itemsize, None
    )
    return array._getvalue()


@primitive(lambda count: _FLOAT_VECTORS(count) if isinstance(count, types.Literal) else None)
def on_stack(site: Site, count: Value) -> Value:
    """A constant `count` of float vectors, which last until the caller returns."""
    vector = site.context.get_value_type(_FLOAT_VECTORS.dtype)
    return cgutils.alloca_once(site.builder, vector, site.signature.args[0].literal_value)


@primitive(lambda start: types.CPointer(start.dtype.scalar)(start))
def lanes(site: Site, start: Value) -> Value:
    """A pointer to vectors, as a pointer to their lanes."""
    return site.builder.bitcast(start, site.result)


@primitive(types.CPointer(types.int32))
def keys(site: Site, start: Value) -> Value:
    """A pointer to vectors of floats, as a pointer to the integers with the same bits."""
    return site.builder.bitcast(start, site.result)


@primitive(types.CPointer(types.int8))
def as_bytes(site: Site, start: Value) -> Value:
    return site.builder.bitcast(start, site.result)


@primitive(types.CPointer(Vector(types.int32)))
def fours(site: Site, start: Value) -> Value:
    """A pointer to vectors of bytes, as a pointer to four of them at a time."""
    return site.builder.bitcast(start, site.result)


@primitive(lambda start: types.CPointer(_line_of(start.dtype))(start))
def lines(site: Site, start: Value) -> Value:
    """A pointer to numbers or vectors, as a pointer to vectors that each fill a cache line."""
    return site.builder.bitcast(start, site.result)


def _line_of(kind: types.Type) -> Vector:
    scalar: Any = kind.scalar if isinstance(kind, Vector) else kind
    return Vector(scalar, 512 // scalar.bitwidth)


@primitive(types.intp)
def lane_count(site: Site, start: Value) -> Value:
    return site.result(site.signature.args[0].dtype.count)


@primitive(lambda start, _: start(start, types.intp))
def at(site: Site, start: Value, offset: Value) -> Value:
    return site.builder.gep(start, [offset])


def _unaligned(site: Site, address: Value, count: int = LANES) -> Value:
    return site.builder.bitcast(address, VectorType(address.type.pointee, count).as_pointer())


@primitive(lambda start: Vector(start.dtype)(start))
def load(site: Site, start: Value) -> Value:
    """The 16 numbers at a pointer."""
    return site.builder.load(_unaligned(site, start), align=1)


@primitive(lambda start, like: Vector(start.dtype, like.dtype.count)(start, like))
def load_as(site: Site, start: Value, like: Value) -> Value:
    """As many numbers as the vectors at `like` have."""
    return site.builder.load(_unaligned(site, start, site.result.count), align=1)


@primitive(types.none)
def store(site: Site, start: Value, value: Value) -> None:
    site.builder.store(value, _unaligned(site, start, value.type.count), align=1)


def _prefetcher(locality: int) -> Any:
    def emit(site: Site, start: Value) -> None:
        address = site.builder.bitcast(start, cgutils.voidptr_t)
        site.call("llvm.prefetch.p0", address, *map(INDEX, (0, locality, 1)), result=VoidType())

    emit.__name__ = f"fetch_{locality}"
    return primitive(types.none)(emit)


# Ask for what is at a pointer, which need not be valid: for soon, or for the second cache.
fetch, fetch_far = _prefetcher(3), _prefetcher(2)


def _interleaved(site: Site, tile: list[Value], zips: list[list[int]]) -> list[Value]:
    """Rounds of interleaving the two halves of a tile transpose it."""
    half = len(tile) // 2
    for _ in range(half.bit_length()):
        tile = [site.shuffle(tile[i], tile[i + half], z) for i in range(half) for z in zips]
    return tile


def _transposed_strip(site: Site, rows: list[Value], column: int, size: int) -> list[Value]:
    """The 16 bytes, `size` numbers, of each row from `column` on. Loads do the slow shuffles."""
    count = len(rows)

    def gathered(row: int) -> Value:
        places = [site.builder.gep(start, [IntType(64)(column)]) for start in rows[row::size]]
        parts = [site.builder.load(_unaligned(site, at, size), align=1) for at in places]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [site.shuffle(a, b, range(2 * a.type.count)) for a, b in pairs]
        return parts[0]

    first = [i // size * size + i % size // 2 + i % 2 * count for i in range(count)]
    zips = [first, [i + size // 2 for i in first]]
    return _interleaved(site, list(map(gathered, range(size))), zips)


def _listed(site: Site, start: Value, offsets: Value, count: int) -> list[Value]:
    """Pointers from `start`, at the first `count` of the offsets in memory."""
    places = site.addresses(offsets, IntType(64)(1), count)
    return [site.builder.gep(start, [site.builder.load(place)]) for place in places]


@primitive(lambda frames, _, rows, index: types.none(frames, types.intp, rows, index))
def strip_in(site: Site, frames: Value, stride: Value, rows: Value, index: Value) -> None:
    """`tile_in` for only 16 bytes of each frame, into vectors that fill a cache line."""
    count = rows.type.pointee.count
    starts, size = site.addresses(frames, stride, count), count // 4
    # Bytes go half a line at a time, which is all that 16 registers of AVX2 can hold.
    is_halved = count == 64 and "+avx512f" not in cpu_features(site.context)
    for first, part in [(0, starts[:32]), (32, starts[32:])] if is_halved else [(0, starts)]:
        for i, value in enumerate(_transposed_strip(site, part, 0, size)):
            row = site.builder.load(site.builder.gep(index, [IntType(64)(i)]))
            line = site.builder.bitcast(site.builder.gep(rows, [row]), frames.type)
            target = _unaligned(site, site.builder.gep(line, [IntType(64)(first)]), len(part))
            site.builder.store(value, target, align=1)


def _tile_copier(inwards: bool) -> Any:
    def signature(frames: types.Type, stride: types.Type, *others: types.Type) -> Any:
        is_listed = isinstance(stride, types.CPointer)
        return types.none(frames, stride if is_listed else types.intp, *others)

    def emit(site: Site, frames: Value, stride: Value, rows: Value, index: Value) -> None:
        if stride.type.is_pointer:
            starts = _listed(site, frames, stride, LANES)
        else:
            starts = site.addresses(frames, stride, LANES)
        outer = [_unaligned(site, start) for start in starts]
        inner = _listed(site, rows, index, LANES)
        sources, targets = (outer, inner) if inwards else (inner, outer)
        tile: Iterable[Value]
        if site.signature.args[0].dtype.bitwidth == 32:
            starts = [site.builder.bitcast(source, frames.type) for source in sources]
            tile = chain.from_iterable(_transposed_strip(site, starts, i, 4) for i in (0, 4, 8, 12))
        else:
            zips = [[side + i // 2 + i % 2 * LANES for i in range(LANES)] for side in (0, 8)]
            tile = _interleaved(site, [site.builder.load(row, align=1) for row in sources], zips)
        for value, target in zip(tile, targets, strict=True):
            site.builder.store(value, target, align=1)

    emit.__name__ = "tile_in" if inwards else "tile_out"
    return primitive(signature)(emit)


# Copy 16 numbers from each of 16 frames, `stride` apart, to the vectors rows[index[0]] to
# rows[index[15]], one frame a lane; and back. `stride` may also point to 16 offsets.
tile_in = _tile_copier(inwards=True)
tile_out = _tile_copier(inwards=False)
