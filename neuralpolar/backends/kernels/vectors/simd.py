"""The primitives that compute on vectors."""

from typing import Any

from llvmlite.ir import Constant, FloatType, IntType, Value, VectorType
from numba import types

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.vectors import primitives
from neuralpolar.backends.kernels.vectors.primitives import INDEX, Site, Vector, primitive


@primitive(lambda value: Vector(value)(value))
def splat(site: Site, value: Value) -> Value:
    """A number in every lane, with its own type."""
    return site.widen(value, site.signature.args[0], site.signature.return_type)


@primitive(Vector(types.int32))
def lane_numbers(site: Site) -> Value:
    return Constant(site.result, list(range(LANES)))


@primitive(lambda mask, *sides: (kind := primitives.common_vector(*sides)) and kind(mask, *sides))
def where(site: Site, mask: Value, yes: Value, no: Value) -> Value:
    return site.builder.select(mask, *site.widened(yes, no))


@primitive(types.boolean)
def any_lane(site: Site, mask: Value) -> Value:
    packed = site.builder.bitcast(mask, IntType(LANES))
    return site.builder.icmp_unsigned("!=", packed, packed.type(0))


@primitive(types.int64)
def to_word(site: Site, mask: Value) -> Value:
    """64 lanes as the bits of an integer."""
    return site.builder.bitcast(mask, site.result)


@primitive(lambda _: Vector(types.boolean, 64)(types.int64))
def to_mask(site: Site, word: Value) -> Value:
    return site.builder.bitcast(word, site.result)


@primitive(types.int32)
def least_lane(site: Site, integers: Value) -> Value:
    return site.call("llvm.vector.reduce.smin.v16i32", integers, result=INDEX)


@primitive(types.float32)
def sum_of_lanes(site: Site, floats: Value) -> Value:
    """The sum by halves, so that the order is the same on every CPU."""
    size = LANES
    while size := size // 2:
        halves = (site.shuffle(floats, floats, range(start, start + size)) for start in (0, size))
        floats = site.builder.fadd(*halves)
    return site.builder.extract_element(floats, INDEX(0))


@primitive(Vector(types.float32))
def fma(site: Site, a: Value, b: Value, c: Value) -> Value:
    """a * b + c."""
    return site.call("llvm.fmuladd.v16f32", *site.widened(a, b, c))


@primitive(lambda x: x(x))
def sqrt(site: Site, x: Value) -> Value:
    return site.call("llvm.sqrt.v16f32", x)


@primitive(lambda x: x(x))
def negated(site: Site, x: Value) -> Value:
    return site.builder.fneg(x)


@primitive(lambda x, turn: x(x, turn))
def rotated(site: Site, x: Value, turn: Value) -> Value:
    """Rotate the bits of int32 lanes to the left."""
    return site.call("llvm.fshl.v16i32", x, *site.widened(x, turn))


@primitive(lambda a, b: a(a, b))
def saturated_sum(site: Site, a: Value, b: Value) -> Value:
    """The sum of bytes, clipped to their range."""
    return site.call(f"llvm.sadd.sat.v{a.type.count}i8", a, b)


def _conversion(instruction: str, scalar: types.Type) -> Any:
    def emit(site: Site, x: Value) -> Value:
        return getattr(site.builder, instruction)(x, site.result)

    emit.__name__ = f"{instruction}_{scalar}"
    return primitive(lambda x: Vector(scalar, x.count)(x))(emit)


view_as_integers = _conversion("bitcast", types.int32)
view_as_floats = _conversion("bitcast", types.float32)
to_floats = _conversion("sitofp", types.float32)
mask_to_bits = _conversion("zext", types.int8)
bits_to_integers = _conversion("zext", types.int32)


@primitive(lambda values, sources: values(values, sources))
def permute(site: Site, values: Value, sources: Value) -> Value:
    """Lane i takes ``values[sources[i]]``. Sources are int32 from 0 to 15.

    LLVM has no portable instruction for that, so x86 gets its own and other CPUs a loop.
    """
    builder, features = site.builder, primitives.cpu_features(site.context)
    if "+avx2" not in features:
        moved = values
        for lane in map(INDEX, range(LANES)):
            value = builder.extract_element(values, builder.extract_element(sources, lane))
            moved = builder.insert_element(moved, value, lane)
        return moved
    if values.type.element == IntType(8):
        return site.call("llvm.x86.ssse3.pshuf.b.128", values, builder.trunc(sources, values.type))
    floats = builder.bitcast(values, VectorType(FloatType(), LANES))
    if "+avx512f" in features:
        moved = site.call("llvm.x86.avx512.permvar.sf.512", floats, sources)
    else:
        moved = _permuted_by_halves(site, floats, sources)
    return builder.bitcast(moved, values.type)


def _permuted_by_halves(site: Site, floats: Value, sources: Value) -> Value:
    def halves(vector: Value) -> list[Value]:
        return [site.shuffle(vector, vector, range(start, start + 8)) for start in (0, 8)]

    def from_half(half: Value) -> Value:
        low, high = (site.call("llvm.x86.avx2.permps", half, part) for part in halves(sources))
        return site.shuffle(low, high, range(LANES))

    is_low = site.builder.icmp_signed("<", sources, Constant(sources.type, [8] * LANES))
    return site.builder.select(is_low, *map(from_half, halves(floats)))
