"""Shuffling a vector's lanes by indices that are known only at run time.

LLVM has no portable instruction for that, so x86 gets its own and other CPUs a loop.
"""

from typing import Any

from llvmlite import ir

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.vectors.simd import (
    cpu_features,
    intrinsic,
    llvm_function,
    shuffle,
)

_BYTES = ir.VectorType(ir.IntType(8), LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


@intrinsic
def permute(_: Any, values: Any, sources: Any) -> Any:
    """Lane i takes ``values[sources[i]]``. Sources are int32 from 0 to 15."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        given, numbers = arguments
        features = cpu_features(context)
        if "+avx2" not in features:
            return _lane_by_lane(builder, given, numbers)
        if given.type == _BYTES:
            narrow = builder.trunc(numbers, _BYTES)
            return llvm_function(builder, "llvm.x86.ssse3.pshuf.b.128", given, narrow)
        floats = builder.bitcast(given, _FLOATS)
        if "+avx512f" in features:
            moved = llvm_function(builder, "llvm.x86.avx512.permvar.sf.512", floats, numbers)
        else:
            moved = _by_halves(builder, floats, numbers)
        return builder.bitcast(moved, given.type)

    return values(values, sources), lower


def _by_halves(builder: Any, floats: Any, numbers: Any) -> Any:
    every = list(range(LANES))

    def halves(vector: Any) -> list[Any]:
        return [shuffle(builder, vector, vector, part) for part in (every[:8], every[8:])]

    def from_half(half: Any) -> Any:
        moved = [llvm_function(builder, "llvm.x86.avx2.permps", half, n) for n in halves(numbers)]
        return shuffle(builder, moved[0], moved[1], every)

    is_low = builder.icmp_signed("<", numbers, ir.Constant(numbers.type, [8] * LANES))
    return builder.select(is_low, *map(from_half, halves(floats)))


def _lane_by_lane(builder: Any, given: Any, numbers: Any) -> Any:
    result = given
    for lane in map(ir.IntType(32), range(LANES)):
        value = builder.extract_element(given, builder.extract_element(numbers, lane))
        result = builder.insert_element(result, value, lane)
    return result
