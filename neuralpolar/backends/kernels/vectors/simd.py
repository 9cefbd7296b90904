"""The primitives that compute on vectors."""

from typing import Any

import numpy as np
from llvmlite.ir import Constant, FloatType, IntType, Value, VectorType
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from neuralpolar.backends.kernels import LANES, MOST_STEPS, STEPS_IN_A_LOGIT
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
    packed = site.builder.bitcast(mask, IntType(mask.type.count))
    return site.builder.icmp_unsigned("!=", packed, packed.type(0))


# Without AVX-512's masks, one shift of each 4 bytes spreads a word over 64 lanes of bytes, if the
# lanes are in this order.
_SHIFTS_MASKS = "+avx512f" not in primitives.cpu_features(cpu_target.target_context)
_SHIFTED_LANES = [bit & 32 | 28 - 4 * (bit & 7) | bit >> 3 & 3 for bit in range(64)]
LANE_OF_BIT = np.array(_SHIFTED_LANES if _SHIFTS_MASKS else range(64), np.int8)


@primitive(types.int64)
def to_word(site: Site, mask: Value) -> Value:
    """The lanes as the bits of an integer. Of 64 lanes, a bit stands for its `LANE_OF_BIT`."""
    mask = site.shuffle(mask, mask, LANE_OF_BIT.tolist()) if mask.type.count == 64 else mask
    return site.builder.zext(site.builder.bitcast(mask, IntType(mask.type.count)), site.result)


@primitive(lambda start, x: x(start, x))
def negated_by(site: Site, start: Value, x: Value) -> Value:
    """Negate the lanes of a cache line that have a 1 in the word of `to_word` at a pointer."""
    builder, count = site.builder, x.type.count
    negated = builder.neg(x) if count == 64 else builder.fneg(x)
    if not _SHIFTS_MASKS:
        bits = builder.trunc(builder.load(start), IntType(count))
        return builder.select(builder.bitcast(bits, VectorType(IntType(1), count)), negated, x)
    places = site.addresses(builder.bitcast(start, INDEX.as_pointer()), INDEX(count // 64), 2)
    low, high = (site.widen(builder.load(at), types.int32, Vector(types.int32, 8)) for at in places)
    shifts = Constant(
        VectorType(INDEX, LANES), [i % 8 if count == 64 else 31 - i for i in range(LANES)]
    )
    signs = builder.shl(site.shuffle(low, high, range(LANES)), shifts)
    signs = builder.bitcast(signs, VectorType(IntType(512 // count), count))
    if count < 64 or "+avx2" not in primitives.cpu_features(site.context):
        return builder.select(builder.icmp_signed("<", signs, Constant(signs.type, 0)), negated, x)
    pair = x, builder.or_(signs, Constant(signs.type, 1))
    low, high = (
        site.call("llvm.x86.avx2.psign.b", *(site.shuffle(v, v, range(i, i + 32)) for v in pair))
        for i in (0, 32)
    )
    return site.shuffle(low, high, range(count))


@primitive(lambda _: types.int64(types.int64))
def bit_count(site: Site, word: Value) -> Value:
    return site.builder.ctpop(word)


@primitive(lambda _: types.int64(types.int64))
def trailing_zeros(site: Site, word: Value) -> Value:
    return site.builder.cttz(word, IntType(1)(1))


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


@primitive(lambda total, x: total(total, x))
def plus_squares(site: Site, total: Value, x: Value) -> Value:
    """Add the squares of any multiple of 16 floats. Only a NaN gives NaN, so bytes are left out."""
    for start in range(0, x.type.count if x.type.element == FloatType() else 0, LANES):
        part = site.shuffle(x, x, range(start, start + LANES))
        total = site.call("llvm.fmuladd.v16f32", part, part, total)
    return total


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
    """Bytes are clipped to their range, and floats are not."""
    if a.type.element == FloatType():
        return site.builder.fadd(a, b)
    return site.call(f"llvm.sadd.sat.v{a.type.count}i8", a, b)


def _symmetric(site: Site, x: Value) -> Value:
    """Keep bytes above -128, which cannot be negated."""
    if x.type.element == FloatType():
        return x
    return site.call(f"llvm.smax.v{x.type.count}i8", x, Constant(x.type, -MOST_STEPS))


symmetric = primitive(lambda x: x(x))(_symmetric)


@primitive(lambda x, _, __, like: like.dtype(x, types.float32, types.float32, like))
def scaled(site: Site, x: Value, gain: Value, limit: Value, like: Value) -> Value:
    """x times `gain`, within `limit`, in the type of the vectors at `like`.

    Bytes count the steps of 8-bit min-sum. If x is such bytes already, only the gain's sign counts.
    """
    builder, kind = site.builder, site.signature.return_type
    is_float = x.type.element == FloatType()
    if kind.scalar == types.int8 and not is_float:
        x = _symmetric(site, x)
        return builder.select(builder.fcmp_ordered("<", gain, gain.type(0)), builder.neg(x), x)
    floats = Vector(types.float32, kind.count)
    unit = STEPS_IN_A_LOGIT ** (kind.scalar == types.int8)
    gain, limit = (
        site.widen(builder.fmul(number, number.type(unit)), types.float32, floats)
        for number in (gain, limit)
    )
    x = builder.fmul(x if is_float else builder.sitofp(x, gain.type), gain)
    x = builder.select(builder.fcmp_ordered("<", x, limit), x, limit)
    if unit > 1 and _SHIFTS_MASKS and "+avx2" in primitives.cpu_features(site.context):
        return _symmetric(site, _packed(site, x))
    x = builder.select(builder.fcmp_ordered(">", x, lowest := builder.fneg(limit)), x, lowest)
    if unit == 1:
        return x
    # Adding this rounds to a whole number, and leaves it in the lowest byte.
    x = builder.fadd(x, Constant(x.type, 1.5 * 2**23))
    return builder.trunc(builder.bitcast(x, VectorType(INDEX, kind.count)), site.result)


def _packed(site: Site, floats: Value) -> Value:
    """Round 64 floats to bytes. AVX2's own instructions saturate, which saves clipping below."""
    eights = (site.shuffle(floats, floats, range(i, i + 8)) for i in range(0, 64, 8))
    whole = VectorType(INDEX, 8)
    parts = [site.call("llvm.x86.avx.cvt.ps2dq.256", eight, result=whole) for eight in eights]
    for name, bits in ("packssdw", 16), ("packsswb", 8):
        narrow = VectorType(IntType(bits), 256 // bits)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [site.call(f"llvm.x86.avx2.{name}", *pair, result=narrow) for pair in pairs]
    # They pack each half of a register by itself.
    order = [i & 35 | (i & 4) << 2 | (i & 24) >> 1 for i in range(64)]
    return site.shuffle(parts[0], parts[1], order)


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


# A strip is as many float vectors as fit in the registers, to sum a layer's outputs together. In
# memory, its numbers or vectors lie `step` apart.
STRIP = 4 if _SHIFTS_MASKS else 16
_FLOATS = Vector(types.float32)
_TOTALS = types.UniTuple(_FLOATS, STRIP)


def _splats(site: Site, start: Value, step: Value, count: int = STRIP) -> list[Value]:
    numbers = map(site.builder.load, site.addresses(start, step, count))
    return [site.widen(number, types.float32, _FLOATS) for number in numbers]


@primitive(lambda numbers, _: _TOTALS(numbers, types.intp))
def splat_each(site: Site, numbers: Value, step: Value) -> Value:
    return site.context.make_tuple(site.builder, _TOTALS, _splats(site, numbers, step))


@primitive(types.UniTuple(_FLOATS, STRIP // 2))
def half_of_zeros(site: Site) -> Value:
    """Half a strip, for two that take their numbers from the same loads."""
    return site.context.get_constant_null(site.signature.return_type)


@primitive(lambda start, _: _TOTALS(start, types.intp))
def load_each(site: Site, start: Value, step: Value) -> Value:
    vectors = map(site.builder.load, site.addresses(start, step, STRIP))
    return site.context.make_tuple(site.builder, _TOTALS, list(vectors))


@primitive(lambda totals, x, numbers, _: totals(totals, x, numbers, types.intp))
def add_products(site: Site, totals: Value, x: Value, numbers: Value, step: Value) -> Value:
    """totals[i] + x * numbers[i * step] for each i."""
    before = cgutils.unpack_tuple(site.builder, totals)
    pairs = zip(_splats(site, numbers, step, len(before)), before, strict=True)
    after = [site.call("llvm.fmuladd.v16f32", x, *pair) for pair in pairs]
    return site.context.make_tuple(site.builder, site.signature.return_type, after)


@primitive(lambda start, _, totals: types.none(start, types.intp, totals))
def store_each(site: Site, start: Value, step: Value, totals: Value) -> None:
    for i, address in enumerate(site.addresses(start, step, totals.type.count)):
        site.builder.store(site.builder.extract_value(totals, i), address)
