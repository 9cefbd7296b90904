"""A strip: as many float vectors as fit in the registers, to sum a layer's outputs together."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from neuralpolar.backends.kernels.vectors.simd import (
    Vector,
    cpu_features,
    intrinsic,
    llvm_function,
    widen,
)

STRIP = 16 if "+avx512f" in cpu_features(cpu_target.target_context) else 4
_FLOATS = Vector(types.float32)
_TOTALS = types.UniTuple(_FLOATS, STRIP)


def _addresses(builder: Any, start: Any, step: Any) -> list[Any]:
    return [builder.gep(start, [builder.mul(step, step.type(i))]) for i in range(STRIP)]


def _splats(context: Any, builder: Any, start: Any, step: Any) -> list[Any]:
    numbers = map(builder.load, _addresses(builder, start, step))
    return [widen(context, builder, number, types.float32, _FLOATS) for number in numbers]


@intrinsic
def splat_each(_: Any, numbers: Any, step: Any) -> Any:
    """Here and below, a strip's numbers or vectors lie `step` apart."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return context.make_tuple(builder, _TOTALS, _splats(context, builder, *arguments))

    return _TOTALS(numbers, types.intp), lower


@intrinsic
def load_each(_: Any, start: Any, step: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vectors = map(builder.load, _addresses(builder, *arguments))
        return context.make_tuple(builder, _TOTALS, list(vectors))

    return _TOTALS(start, types.intp), lower


@intrinsic
def add_products(_: Any, totals: Any, x: Any, numbers: Any, step: Any) -> Any:
    """totals[i] + x * numbers[i * step] for each i."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        before = cgutils.unpack_tuple(builder, arguments[0])
        after = [
            llvm_function(builder, "llvm.fmuladd.v16f32", arguments[1], number, total)
            for number, total in zip(_splats(context, builder, *arguments[2:]), before, strict=True)
        ]
        return context.make_tuple(builder, _TOTALS, after)

    return _TOTALS(totals, x, numbers, types.intp), lower


@intrinsic
def store_each(_: Any, start: Any, step: Any, totals: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        for i, address in enumerate(_addresses(builder, *arguments[:2])):
            builder.store(builder.extract_value(arguments[2], i), address)
        return context.get_dummy_value()

    return types.none(start, types.intp, totals), lower
