"""A vector type for Numba, with operators and a few primitives.

Numba's loop vectoriser gives up on shuffles and on short loops. These map straight to LLVM's vector
instructions, which it lowers for any CPU. None sets a fast-math flag. The first parameter of an
intrinsic is Numba's own.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from neuralpolar.backends.kernels import LANES

# Untyped, because callers leave out the first parameter.
intrinsic: Any = extending.intrinsic
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, scalar: Any, count: int = LANES) -> None:
        self.scalar, self.count = scalar, count
        super().__init__(f"Vector({scalar}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def cpu_features(context: Any) -> list[str]:
    """Such as "+avx2". Numba keeps a separate cache for each set of them."""
    return context.codegen().magic_tuple()[2].split(",")


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    )


def widen(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """A vector as it is, or a number in every lane."""
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(
        blank, context.cast(builder, value, given, wanted.scalar), _INDEX(0)
    )
    return shuffle(builder, first, blank, [0] * wanted.count)


def _common(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    wanted = _common(*kinds)
    assert wanted is not None
    return [widen(context, builder, *pair, wanted) for pair in zip(values, kinds, strict=True)]


def _define(function: Callable[..., Any], on_floats: str, on_integers: str) -> None:
    """Give vectors an operator: a method of LLVM's builder, or a comparison."""
    compares = not on_integers.isidentifier()

    def result(left: Any, right: Any) -> Any:
        kind = _common(left, right)
        return kind and (Vector(types.boolean, kind.count) if compares else kind)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = _operands(context, builder, signature.args, arguments)
        is_float = isinstance(left.type.element, ir.FloatType)
        if not compares:
            return getattr(builder, on_floats if is_float else on_integers)(left, right)
        if not is_float:
            return builder.icmp_signed(on_integers, left, right)
        compare = builder.fcmp_unordered if on_floats == "!=" else builder.fcmp_ordered
        return compare(on_floats, left, right)

    type_callable(function)(lambda _: result)
    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *kinds)(lower)


for _operator, _on_floats, _on_integers in [
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.truediv, "fdiv", "sdiv"),
    (operator.and_, "", "and_"),
    (operator.or_, "", "or_"),
    (operator.xor, "", "xor"),
    (operator.lshift, "", "shl"),
    (operator.rshift, "", "ashr"),
    (operator.lt, "<", "<"),
    (operator.gt, ">", ">"),
    (operator.eq, "==", "=="),
    (operator.ne, "!=", "!="),
]:
    _define(_operator, _on_floats, _on_integers)


def llvm_function(builder: Any, name: str, *operands: Any) -> Any:
    """Call one of LLVM's intrinsics whose result has the type of its first operand."""
    kind = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane, with its own type."""
    kind = Vector(value)
    return kind(value), lambda c, b, _, args: widen(c, b, args[0], value, kind)


@intrinsic
def lane_numbers(_: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    return Vector(types.int32)(), lambda *_: numbers


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.select(arguments[0], *_operands(context, builder, (yes, no), arguments[1:]))

    kind = _common(yes, no)
    return kind and (kind(mask, yes, no), lower)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        packed = builder.bitcast(arguments[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(mask), lower


@intrinsic
def to_word(_: Any, mask: Any) -> Any:
    """64 lanes as the bits of an integer."""
    return types.int64(mask), lambda _, builder, __, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def to_mask(_: Any, word: Any) -> Any:
    kind = Vector(types.boolean, 64)
    return kind(types.int64), lambda c, b, _, args: b.bitcast(args[0], c.get_value_type(kind))


@intrinsic
def least_lane(_: Any, integers: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_INDEX, [arguments[0].type])
        name = "llvm.vector.reduce.smin.v16i32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return types.int32(integers), lower


@intrinsic
def sum_of_lanes(_: Any, floats: Any) -> Any:
    """By halves, so that the order is the same on every CPU."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        total, size = arguments[0], LANES
        while size := size // 2:
            halves = (list(range(start, start + size)) for start in (0, size))
            total = builder.fadd(*(shuffle(builder, total, total, half) for half in halves))
        return builder.extract_element(total, _INDEX(0))

    return types.float32(floats), lower


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, signature.args, arguments)
        return llvm_function(builder, "llvm.fmuladd.v16f32", *operands)

    return Vector(types.float32)(a, b, c), lower


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, args: llvm_function(builder, "llvm.sqrt.v16f32", *args)


@intrinsic
def rotated(_: Any, x: Any, turn: Any) -> Any:
    """Rotate the bits of int32 lanes to the left."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, turns = _operands(context, builder, signature.args, arguments)
        return llvm_function(builder, "llvm.fshl.v16i32", value, value, turns)

    return x(x, turn), lower


@intrinsic
def saturated_sum(_: Any, a: Any, b: Any) -> Any:
    """Of bytes."""
    name = f"llvm.sadd.sat.v{a.count}i8"
    return a(a, b), lambda _, builder, __, arguments: llvm_function(builder, name, *arguments)


@intrinsic
def negated(_: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, arguments: builder.fneg(arguments[0])


def _conversion(instruction: str, scalar: Any) -> Any:
    def typer(_: Any, x: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return getattr(builder, instruction)(arguments[0], kind)

        return Vector(scalar, x.count)(x), lower

    typer.__name__ = f"{instruction}_{scalar}"
    return intrinsic(typer)


view_as_integers = _conversion("bitcast", types.int32)
view_as_floats = _conversion("bitcast", types.float32)
to_floats = _conversion("sitofp", types.float32)
mask_to_bits = _conversion("zext", types.int8)
bits_to_integers = _conversion("zext", types.int32)
